//! Makes a test for each kind of work that `Kind::run_many` runs, and checks its outcome.

use taskgroup::*;

use crate::support::*;

/// In a race, the timeout comes after the failures of the entrants that had lost by then.
#[track_caller]
pub(crate) fn assert_timed_out<T: std::fmt::Debug>(outcome: Result<T, Error<&'static str>>) {
    let error = outcome.expect_err("the deadline was missed");
    let first = all_of(&error).find(|error| error.task_error() != Some(&"lost"));
    assert_eq!(first.map(Error::kind), Some(ErrorKind::TimedOut), "{error}");
}

/// Makes a module with a test for each kind, which calls the function of the module's name.
macro_rules! test_each_kind {
    ($test:ident) => {
        test_each_kind!(
            @spawned $test,
            in_a_map_in_place: InPlaceMapItem,
            in_a_join_in_place: InPlaceJoinEntrant,
            in_a_race_in_place: InPlaceRaceEntrant,
            in_a_hedge_in_place: InPlaceHedgeEntrant,
            in_a_scope: ScopeTask
        );
    };
    (@spawned $test:ident $(, $name:ident: $kind:ident)*) => {
        test_each_kind!(
            @only $test,
            $($name: $kind,)*
            in_a_group: Task,
            among_graceful_tasks: GracefulTask,
            under_join_next: TaskUnderJoinNext,
            in_a_map: MapItem,
            in_for_each: ForEachItem,
            in_a_stream: StreamMapItem,
            in_an_unordered_stream: UnorderedStreamMapItem,
            in_a_join: JoinEntrant,
            in_a_race: RaceEntrant,
            in_a_hedge: HedgeEntrant,
            in_a_pool: PoolJob
        );
    };
    (@only $test:ident, $($name:ident: $kind:ident),*) => {
        mod $test {$(
            #[test]
            fn $name() {
                super::$test(crate::support::Kind::$kind);
            }
        )*}
    };
}
pub(crate) use test_each_kind;
