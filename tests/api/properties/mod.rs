//! Random schedules on paused time. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` widen the search.

mod rate_limiter;
mod semaphore;
mod timer;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::random_trees::{self, Plan, Totals};
use crate::support::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::time::sleep;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Runs a tree to its end, and checks what must hold for any tree.
fn run_tree(plan: Arc<Plan>) -> Arc<Totals> {
    let (totals, runtime) = (Arc::new(Totals::default()), local_runtime(true));
    let _counting = subscribe_on_this_thread(totals.subscriber());
    runtime.block_on(async {
        let run = random_trees::run(plan, totals.clone(), Clock::Paused);
        let ended = tokio::time::timeout(Plan::AMPLE_GRACE / 2, run).await;
        ended.expect("a wait hung");
        // A root that was dropped has nobody to wait for its graces.
        sleep(Plan::AMPLE_GRACE / 4).await;
    });
    totals.assert_all_is_well();
    let left = runtime.metrics().num_alive_tasks();
    assert_eq!((totals.gave_up.load(SeqCst), left), (0, 0));
    totals
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_tree_keeps_the_promises_and_loses_no_failure(plan in random_trees::plans(3, 8)) {
        run_tree(plan);
    }

    #[test]
    fn a_tree_in_which_nothing_fails_logs_no_warning_whenever_it_is_stopped(
        plan in random_trees::plans(3, 8),
    ) {
        assert_eq!(run_tree(plan.without_failures()).warnings.load(SeqCst), 0);
    }
}
