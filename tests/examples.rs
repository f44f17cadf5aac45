//! The examples, run as a user would run them, against servers and files made here.

mod support;

mod examples {
    mod commands;

    mod cached_lookup;
    mod dashboard;
    #[cfg(unix)]
    mod hash_tree;
    mod health_check;
    #[cfg(unix)]
    mod signals;
}
