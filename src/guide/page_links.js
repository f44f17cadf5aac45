// The pages link to each other by file name, which is right for a git host. rustdoc has no way to
// map those names, so this points them at the pages' modules. `.ci/links` follows the same rules.
{
    const page = document.currentScript.parentElement;
    for (const link of page.querySelectorAll("a[href]")) {
        const [path, anchor = ""] = link.getAttribute("href").split("#");
        if (path === "" || path.includes(":") || path.endsWith(".html")) {
            continue;
        }
        const file = path.split("/").pop();
        if (file === "README.md") {
            link.href = `../../index.html#${anchor}`;
        } else if (file.endsWith(".md") && file !== "CONTRIBUTING.md") {
            const module = file.slice(0, -3).toLowerCase().replaceAll("-", "_");
            link.href = `../${module}/index.html#${anchor}`;
        } else {
            // Examples and tests are only in the repository, so the text stays without its link.
            link.replaceWith(...link.childNodes);
        }
    }
    for (const image of page.querySelectorAll("img")) {
        const svg = document.getElementById(image.getAttribute("src")).textContent.trim();
        image.src = `data:image/svg+xml,${encodeURIComponent(svg)}`;
    }
}
