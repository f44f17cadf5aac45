//! The rules that hold for every piece of work, whatever its kind.

mod context;
mod dropped_groups;
mod graces;
mod inner_group;
mod place;
mod span;
