//! Random schedules on paused time. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` widen the search.

#[path = "../support/mod.rs"]
mod support;
#[path = "../support/tree.rs"]
mod tree;

mod rate_limiter;
mod semaphore;
mod timer;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use support::*;
use tokio::time::sleep;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Lets every task that has been woken run, without moving the clock.
async fn settle() {
    for _ in 0..10 {
        tokio::task::yield_now().await;
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_tree_of_groups_keeps_the_promises(plan in tree::plans(3, 8)) {
        let (totals, runtime) = (Arc::new(tree::Totals::default()), paused_runtime());
        let _counting = tracing::subscriber::set_default(totals.subscriber());
        runtime.block_on(async {
            let run = tree::run(plan, totals.clone(), true);
            tokio::time::timeout(ms(3_600_000), run).await.expect("a wait hung");
            // A root that was dropped has nobody to wait for its graces.
            sleep(ms(1000)).await;
        });
        totals.assert_all_is_well();
        assert_eq!((totals.gave_up.load(SeqCst), runtime.metrics().num_alive_tasks()), (0, 0));
    }
}
