//! Losing one of these traits would break users' programs.

use std::cell::Cell;
use std::fmt::Debug;
use std::future::{Ready, ready};
use std::hash::Hash;
use std::io;
use std::time::Duration;

use futures::{TryStreamExt, stream};
use static_assertions::{assert_impl_all, assert_not_impl_any};
use taskgroup::*;

assert_impl_all!(Timer: Send, Sync, Unpin, Debug, Default);
assert_impl_all!(Ctx: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(Builder: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(TaskGroup<Cell<u8>, Cell<u8>>: Send, Sync, Unpin, Debug);
assert_impl_all!(Spawner<Cell<u8>, Cell<u8>>: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(TaskBuilder<Cell<u8>, Cell<u8>>: Send, Sync, Unpin, Debug);
assert_impl_all!(InPlace: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(Scope<'static, Cell<u8>>: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(ScopeHandle<Cell<u8>>: Send, Sync, Unpin, Debug);
assert_not_impl_any!(ScopeHandle<std::rc::Rc<u8>>: Send);
assert_impl_all!(WorkerPool<Cell<u8>>: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(Ticket: Send, Sync, Unpin, Debug);
assert_impl_all!(Semaphore: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(Permit: Send, Sync, Unpin, Debug);
assert_impl_all!(WaitGroup: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(WaitGuard: Send, Sync, Unpin, Debug);
assert_impl_all!(SingleFlight<u8, u8>: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(RateLimiter: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(Retry: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(Lifecycle: Send, Sync, Unpin, Debug, Clone, Default);
assert_impl_all!(Stages<Cell<u8>>: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(Attempts: Send, Sync, Unpin, Debug);
assert_impl_all!(Error: Send, Sync, std::error::Error, Into<io::Error>);
assert_impl_all!(Error<anyhow::Error>: Into<anyhow::Error>, Into<BoxError>);
assert_impl_all!(Error<String>: Into<anyhow::Error>, Into<BoxError>);
assert_impl_all!(Elapsed: Send, Sync, std::error::Error, Into<io::Error>);
assert_impl_all!(Cancelled: Send, Sync, std::error::Error, Into<io::Error>);
assert_impl_all!(AcquireError: Send, Sync, std::error::Error, Into<io::Error>);
assert_impl_all!(Interrupted: Send, Sync, Clone, From<Draining>, From<SubmitError<Cell<u8>>>);
assert_impl_all!(Draining: Send, Sync, std::error::Error);
assert_impl_all!(SubmitError<u8>: Send, Sync, std::error::Error, Into<io::Error>);
assert_impl_all!(ErrorKind: Send, Sync, Unpin, Debug, Copy, Eq, Hash);
assert_impl_all!(OnError: Send, Sync, Unpin, Debug, Copy, Eq, Default);
assert_impl_all!(TaskId: Send, Sync, Unpin, Debug, Copy, Ord, Hash);
assert_impl_all!(TaskInfo: Send, Sync, Unpin, Debug, Clone, Eq);
assert_impl_all!(Snapshot: Send, Sync, Unpin, Debug, Clone, std::fmt::Display);
assert_impl_all!(Snapshot: std::panic::UnwindSafe, std::panic::RefUnwindSafe);
assert_impl_all!(State: Send, Sync, Unpin, Debug, Copy, Eq, Hash);
assert_impl_all!(Counts: Send, Sync, Unpin, Debug, Copy, Eq, Default);
assert_impl_all!(IdleTimeout<stream::Empty<u8>>: Send, Sync, Unpin, Debug);
assert_impl_all!(WithDeadline<stream::Empty<u8>>: Send, Sync, Unpin, Debug);
assert_impl_all!(DeadlineLayer: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(DeadlineService<()>: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(DeadlineFuture<Ready<()>>: Send, Sync, Unpin, Debug);
assert_impl_all!(PropagateDeadlineLayer: Send, Sync, Unpin, Debug, Clone, Default);
assert_impl_all!(PropagateDeadlineService<()>: Send, Sync, Unpin, Debug, Clone);
assert_impl_all!(Error<Cell<u8>>: Send, Unpin);
assert_not_impl_any!(Error<Cell<u8>>: Sync);

fn shareable<T: Send + Sync>(_: T) {}

#[expect(dead_code, reason = "compiling is the test")]
fn every_future_and_stream_is_send_and_sync(
    (mut timer, ctx, retry): (Timer, Ctx, Retry),
    (mut group, new_group): (TaskGroup, fn() -> TaskGroup),
    (semaphore, members, limiter): (Semaphore, WaitGroup, RateLimiter),
    (pool, flights): (WorkerPool<u8>, SingleFlight<u8, u8, io::Error>),
    (time, at): (Duration, tokio::time::Instant),
) {
    macro_rules! check {
        ($($future:expr),+ $(,)?) => { $(shareable($future);)+ };
    }
    let (all, items) = (TaskGroup::builder, || stream::iter([1]));
    check!(
        timer.timeout(time, echo(1)),
        timer.wait_with_deadline(at, echo(1))
    );
    check!(timer.sleep(time), timer.sleep_until(at));
    check!(timeout(time, echo(1)), wait_with_deadline(at, echo(1)));
    check!(ctx.cancelled(), ctx.run(echo(1)));
    check!(
        group.reserve(),
        group.spawner().reserve(),
        group.join_next()
    );
    check!(new_group().wait(), new_group().wait_timeout(time));
    check!(new_group().wait_all(), new_group().wait_with_deadline(at));
    check!(all().try_join((echo(1), echo(2))));
    check!(
        all().map([1], echo),
        all().for_each([1], |_| ready(io::Result::Ok(())))
    );
    check!(
        all().map_stream(items(), echo),
        all().map_stream_unordered(items(), echo)
    );
    check!(all().race([echo(1)]), all().hedge(time, 2, || echo(1)));
    check!(
        pool.submit(1),
        pool.submit_timeout(1, time),
        pool.shutdown(time)
    );
    check!(
        semaphore.acquire(),
        semaphore.acquire_timeout(time),
        semaphore.acquire_with_deadline(at)
    );
    check!(
        semaphore.acquire_many(2),
        semaphore.acquire_many_timeout(2, time)
    );
    check!(
        members.wait(),
        members.wait_timeout(time),
        members.wait_with_deadline(at)
    );
    check!(members.wait_for_less_than(2), members.wait_and_drain());
    check!(
        flights.run(1, || echo(1)),
        flights.run_timeout(1, time, || echo(1))
    );
    check!(limiter.acquire(), limiter.acquire_timeout(time));
    check!(
        limiter.acquire_many(2),
        limiter.acquire_many_timeout(2, time)
    );
    check!(
        Lifecycle::new().run(shutdown_signal().unwrap(), async |_: Stages| Ok(())),
        retry.supervise(ctx.clone(), |_| echo(1))
    );
    check!(retry.run(|| echo(1)), retry.run_if(|| echo(1), |_| true));
    check!(
        retry.start().back_off(1),
        retry.start().back_off_for(1, time)
    );
}

fn echo(n: u8) -> Ready<io::Result<u8>> {
    ready(Ok(n))
}

#[tokio::test(start_paused = true)]
async fn the_futures_can_be_awaited_inside_a_spawned_task() {
    let task = tokio::spawn(async {
        let second = Duration::from_secs(1);
        let numbers = Vec::from([1, 2]);
        let all = TaskGroup::builder;
        let mut seen = all().map(numbers.iter().copied(), echo).await?;
        let stream = all().map_stream(stream::iter([3]), echo);
        seen.extend(stream.try_collect::<Vec<_>>().await?);
        seen.push(all().try_join((echo(0), echo(4))).await?.1);
        seen.push(all().race([echo(5)]).await?);
        seen.push(all().hedge(second, 2, || echo(6)).await?);
        seen.push(Retry::new().run(|| echo(7)).await?);
        seen.push(
            SingleFlight::new()
                .run_timeout(0, second, || echo(8))
                .await?,
        );
        let pool = WorkerPool::new(1, 1, echo);
        seen.push(pool.submit(9).await?.await?);
        pool.shutdown(second).await?;
        let group = TaskGroup::new();
        group.reserve().await?.spawn(echo(10));
        seen.extend(group.wait_timeout(second).await?);
        seen.push(Ctx::new().run(timeout(second, echo(11))).await???);
        let _permit = Semaphore::new(1).acquire_timeout(second).await?;
        RateLimiter::new(second, 1).acquire().await;
        WaitGroup::new().wait_timeout(second).await?;
        anyhow::Ok(seen)
    });
    assert_eq!(task.await.unwrap().unwrap(), Vec::from_iter(1..=11));
}

/// rustc forgets the `'static` in `BoxError` when it checks that an async block is `Send`.
#[tokio::test(start_paused = true)]
async fn so_can_those_that_fail_with_a_boxed_error() {
    async fn boxed(n: u8) -> Result<u8, BoxError> {
        Ok(n)
    }
    async fn spawned<F: Future<Output = u8> + Send + 'static>(future: F) {
        assert_eq!(tokio::spawn(future).await.unwrap(), 1);
    }
    const SECOND: Duration = Duration::from_secs(1);

    spawned(async {
        TaskGroup::builder()
            .try_join((boxed(1), async { boxed(2).await }))
            .await
            .unwrap()
            .0
    })
    .await;
    spawned(async { TaskGroup::builder().race([boxed(1)]).await.unwrap() }).await;
    spawned(async {
        TaskGroup::builder()
            .hedge(SECOND, 2, || boxed(1))
            .await
            .unwrap()
    })
    .await;
    spawned(async { TaskGroup::builder().map([1], boxed).await.unwrap()[0] }).await;
    spawned(async {
        TaskGroup::builder()
            .map_stream(stream::iter([1]), boxed)
            .try_next()
            .await
            .unwrap()
            .unwrap()
    })
    .await;
    spawned(async { Retry::new().run(|| boxed(1)).await.unwrap() }).await;
    spawned(async {
        let mut attempts = Retry::new().start();
        attempts.back_off(BoxError::from("busy")).await.unwrap();
        1
    })
    .await;
    spawned(async {
        SingleFlight::new()
            .run_timeout(0, SECOND, || boxed(1))
            .await
            .unwrap()
    })
    .await;
    spawned(async {
        let pool = WorkerPool::new(1, 1, boxed);
        let ticket = pool.submit(1).await.unwrap();
        pool.shutdown(SECOND).await.unwrap();
        ticket.await.unwrap()
    })
    .await;
    spawned(async {
        let group = TaskGroup::new();
        group.reserve().await.unwrap().spawn(boxed(1));
        group.wait_timeout(SECOND).await.unwrap()[0]
    })
    .await;
}

/// rustc can fail to prove these `Send`, with "implementation of `FnOnce` is not general enough".
#[tokio::test(start_paused = true)]
async fn so_can_those_whose_input_has_a_closure_that_borrows() {
    let task = tokio::spawn(async {
        let (words, all) = (Vec::from([String::from("a")]), TaskGroup::builder);
        let length = |word: &String| word.len() as u8;
        let mut seen = all()
            .map(words.iter().map(|word| length(word) + 1), echo)
            .await?;
        all()
            .for_each(
                words.iter().filter(|word| word.is_empty()).cloned(),
                async |_| io::Result::Ok(()),
            )
            .await?;
        let items = futures::StreamExt::map(stream::iter(&words), |word| length(word) + 2);
        seen.extend(
            all()
                .map_stream(items, echo)
                .try_collect::<Vec<_>>()
                .await?,
        );
        seen.push(
            all()
                .race(words.iter().map(|word| echo(length(word) + 3)))
                .await?,
        );
        anyhow::Ok(seen)
    });
    assert_eq!(task.await.unwrap().unwrap(), [2, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn a_maps_input_need_not_be_send_and_a_retry_need_not_outlive_its_run() {
    let local = std::rc::Rc::new(1);
    let items = (0..2).map(move |item| item + *local);
    assert_eq!(TaskGroup::builder().map(items, echo).await.unwrap(), [1, 2]);
    let run = Retry::new().attempts(2).run(|| echo(3));
    assert_eq!(tokio::spawn(run).await.unwrap().unwrap(), 3);
}

#[tokio::test(start_paused = true)]
async fn nor_need_the_input_of_a_race_or_a_hedge_be_send() {
    let calls = Cell::new(0);
    let next = || echo(calls.replace(calls.get() + 1));
    assert_eq!(
        TaskGroup::builder()
            .hedge(Duration::MAX, 2, next)
            .await
            .unwrap(),
        0
    );
    assert_eq!(
        TaskGroup::builder()
            .race(std::iter::once_with(next))
            .await
            .unwrap(),
        1
    );
}

/// Whether a value is `Send` and `Sync`: an inherent method is preferred, if its bound holds.
struct Probe<T>(T);

trait Lacks {
    fn is_send(&self) -> bool {
        false
    }

    fn is_sync(&self) -> bool {
        false
    }
}

impl<T> Lacks for Probe<T> {}

impl<T: Send> Probe<T> {
    fn is_send(&self) -> bool {
        true
    }
}

impl<T: Sync> Probe<T> {
    fn is_sync(&self) -> bool {
        true
    }
}

#[test]
fn an_in_place_call_is_send_when_what_it_holds_is() {
    let call = || TaskGroup::builder().in_place();
    macro_rules! each_call {
        ($method:ident, $held:expr) => {{
            let work = |_: u8| ready(Err::<(), _>($held));
            [
                Probe(call().map([$held], |_| echo(1))).$method(),
                Probe(call().map([1], |_| ready(io::Result::Ok($held)))).$method(),
                Probe(call().for_each([1], work)).$method(),
                Probe(call().for_each_stream(stream::iter([1]), work)).$method(),
                Probe(call().try_join((work(1), work(2)))).$method(),
                Probe(call().race([work(1)])).$method(),
                Probe(call().hedge(Duration::MAX, 1, || work(1))).$method(),
            ]
        }};
    }
    assert_eq!(each_call!(is_send, Cell::new(1)), [true; 7]);
    assert_eq!(each_call!(is_sync, 1), [true; 7]);
    assert_eq!(each_call!(is_sync, Cell::new(1)), [false; 7]);
    assert_eq!(each_call!(is_send, std::rc::Rc::new(1)), [false; 7]);
    assert!(Probe(call().scope(|_| ready(io::Result::Ok(Cell::new(1))))).is_send());
    assert!(!Probe(call().scope(|_| ready(io::Result::Ok(std::rc::Rc::new(1))))).is_send());
}
