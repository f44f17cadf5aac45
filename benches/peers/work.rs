//! The futures that stand for a user's work. Each yields once, and they differ only in size.

use std::convert::Infallible;
use std::hint::black_box;

use tokio::task::yield_now;

/// What `padded` takes with no padding, give or take its value and alignment.
const OVERHEAD: usize = 28;

pub(crate) trait Work: Future<Output = Result<(), Infallible>> + Send + 'static {}

impl<F: Future<Output = Result<(), Infallible>> + Send + 'static> Work for F {}

pub(crate) async fn yield_once<T>(value: T) -> Result<T, Infallible> {
    yield_now().await;
    Ok(value)
}

/// A future of 500 bytes, which is about the size of a call with reqwest.
pub(crate) fn http_call<T>(value: T) -> impl Future<Output = Result<T, Infallible>> {
    padded::<{ 500 - OVERHEAD }, T>(value)
}

/// A future of 4 KiB.
pub(crate) fn large_call<T>(value: T) -> impl Future<Output = Result<T, Infallible>> {
    padded::<{ 4096 - OVERHEAD }, T>(value)
}

fn padded<const PADDING: usize, T>(value: T) -> impl Future<Output = Result<T, Infallible>> {
    let padding = [0_u8; PADDING];
    let future = async move {
        yield_now().await;
        black_box(&padding);
        Ok(value)
    };
    let (size, wanted) = (size_of_val(&future), PADDING + OVERHEAD);
    assert!(
        size.abs_diff(wanted) <= 12,
        "a future takes {size} bytes and not {wanted}: adjust OVERHEAD"
    );
    future
}
