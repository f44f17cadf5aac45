//! The auto traits of the streaming layer's types.

use std::cell::Cell;
use std::fmt::Debug;
use std::future::Ready;
use std::marker::PhantomPinned;

use static_assertions::assert_impl_all;
use taskgroup::{
    DeadlineBody, StreamingDeadlineFuture, StreamingDeadlineLayer, StreamingDeadlineService,
};

assert_impl_all!(StreamingDeadlineLayer: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(StreamingDeadlineService<()>: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(StreamingDeadlineFuture<Ready<()>>: Send, Sync, Unpin, Debug);
assert_impl_all!(DeadlineBody<(Cell<u8>, PhantomPinned)>: Send, Sync, Unpin, Debug, Default);
