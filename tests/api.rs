//! Each part of the API, mostly on a paused clock. Start here for a new test.

mod random_trees;
mod support;

mod api {
    mod auto_traits;
    mod dropped_futures;
    mod fan_out;
    mod group;
    mod handles;
    mod harness;
    mod in_place;
    mod overload;
    mod primitives;
    mod properties;
    mod settings;
    mod snapshots;
    mod time;
}
