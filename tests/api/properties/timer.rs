//! The model: a wait ends at the earlier of its work and its limit, whatever came before it.

use std::pin::pin;

use futures::FutureExt;
use proptest::prelude::*;
use taskgroup::Timer;
use tokio::time::{Instant, sleep};

use crate::support::*;

#[derive(Clone, Debug)]
struct Wait {
    call: u8,
    limit: u64,
    work: u64,
    /// Drops the wait after one poll.
    is_abandoned: bool,
    in_new_task: bool,
    idle_after: u64,
}

impl Wait {
    async fn check(self, mut timer: Timer) -> Timer {
        let (start, limit) = (Instant::now(), ms(self.limit));
        {
            let work = sleep(ms(self.work));
            let wait = pin!(match self.call {
                0 => timer.timeout(limit, work).boxed(),
                1 => timer.wait_with_deadline(start + limit, work).boxed(),
                2 => taskgroup::timeout(limit, work).boxed(),
                _ => taskgroup::wait_with_deadline(start + limit, work).boxed(),
            });
            if self.is_abandoned {
                let ends_at_once = self.work.min(self.limit) == 0;
                assert_eq!(futures::poll!(wait).is_ready(), ends_at_once);
            } else {
                let seen = (wait.await.is_ok(), start.elapsed());
                assert_eq!(
                    seen,
                    (self.work <= self.limit, ms(self.work.min(self.limit)))
                );
            }
        }
        sleep(ms(self.idle_after)).await;
        timer
    }
}

prop_compose! {
    fn waits()(
        call in 0..4_u8,
        (limit, work) in (0..30_u64, 0..30_u64),
        (is_abandoned, in_new_task) in (prop::bool::weighted(0.2), prop::bool::weighted(0.1)),
        idle_after in prop_oneof![Just(0), 0..30_u64],
    ) -> Wait {
        Wait { call, limit, work, is_abandoned, in_new_task, idle_after }
    }
}

proptest! {
    #![proptest_config(super::config())]

    #[test]
    fn a_reused_timer_acts_like_a_new_one(waits in prop::collection::vec(waits(), 1..30)) {
        let runtime = paused_runtime();
        let all = runtime.spawn(async {
            let mut timer = Timer::new();
            for wait in waits {
                timer = match wait.in_new_task {
                    true => tokio::spawn(wait.check(timer)).await.unwrap(),
                    false => wait.check(timer).await,
                };
            }
        });
        runtime.block_on(all).unwrap();
    }
}
