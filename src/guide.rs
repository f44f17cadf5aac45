//! The pages that explain the crate by topic. This module holds no code.

/// A module for each page, whose Rust blocks are doctests.
macro_rules! pages {
    ($($name:ident: $path:literal $(with $image:literal)*,)+) => {$(
        #[doc = include_str!(concat!("../", $path))]
        // Left out of doctests, so that a failure is reported with the page's own line.
        $(#[cfg_attr(not(doctest), doc = concat!(
            "\n<script type=\"image/svg+xml\" id=\"", $image, "\">\n",
            include_str!(concat!("../docs/", $image)),
            "</script>",
        ))])*
        #[cfg_attr(not(doctest), doc = concat!(
            "\n<script id=\"page-links\">\n",
            include_str!("guide/page_links.js"),
            "</script>",
        ))]
        pub mod $name {}
    )+};
}

pages! {
    architecture: "docs/architecture.md",
    changelog: "CHANGELOG.md",
    errors: "docs/errors.md",
    from_go: "docs/from-go.md",
    from_tokio: "docs/from-tokio.md",
    guarantees: "docs/guarantees.md",
    operating: "docs/operating.md",
    performance: "docs/performance.md" with "overload.svg" with "performance.svg",
    recipes: "docs/recipes.md",
    services: "docs/services.md",
    testing: "docs/testing.md",
}

// The README is for a git host, and is here only so that its Rust blocks are doctests.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}
