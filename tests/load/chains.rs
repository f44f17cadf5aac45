//! Long chains, which would hang if each link walked all those before it.

use futures::FutureExt;
use futures::future::BoxFuture;
use taskgroup::SingleFlight;

use crate::support::*;

fn count_down(flights: SingleFlight<u32, u32, ()>, key: u32) -> BoxFuture<'static, u32> {
    let same = flights.clone();
    let load = move || async move {
        match key {
            0 => Ok(0),
            _ => Ok(count_down(same, key - 1).await + 1),
        }
    };
    async move { flights.run(key, load).await.unwrap() }.boxed()
}

#[test]
fn a_long_chain_of_loads_that_each_start_the_next_ends() {
    without_hanging(|| {
        let chain = count_down(SingleFlight::new(), 10_000);
        assert_eq!(Flavour::CurrentThread.runtime().block_on(chain), 10_000);
    });
}
