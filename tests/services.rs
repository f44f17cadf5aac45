//! What a service is built from: the tower layers and `Lifecycle`.

mod support;

mod services {
    mod layers;
    mod lifecycle;
}

#[global_allocator]
static ALLOCATOR: support::heap::Counting = support::heap::Counting;
