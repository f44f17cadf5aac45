//! Random services: a failure, a panic or a stop at any step of the start and of the stop, and the
//! run dropped at any await. `PROPTEST_CASES` widens the search.

use std::future::poll_fn;
use std::panic::resume_unwind;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use taskgroup::{Ctx, Error, ErrorKind, Lifecycle, Stages};
use tokio::time::{Instant, sleep};

use crate::support::*;

const GRACE: Duration = ms(20);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Act {
    Succeed,
    Fail,
    Panic,
    AskToStop,
    Hang,
}

/// What some code does, after some milliseconds.
type Timed = (u64, Act);

#[derive(Clone, Debug)]
struct Part {
    is_stage: bool,
    /// What `start` does before it adds this part.
    before: Timed,
    /// What a second task of a stage does.
    meanwhile: Timed,
    at_its_turn: Timed,
}

#[derive(Clone, Debug)]
struct Plan {
    parts: Vec<Part>,
    stop_at: u64,
    stop_timeout: u64,
}

fn timed(successes: u32) -> impl Strategy<Value = Timed> {
    let others = [Act::Fail, Act::Panic, Act::AskToStop, Act::Hang];
    let act =
        prop_oneof![successes => Just(Act::Succeed), 4 => prop::sample::select(others.to_vec())];
    (0..6_u64, act)
}

fn plans() -> impl Strategy<Value = Plan> {
    let part = (any::<bool>(), timed(30), timed(12), timed(6));
    let part = part.prop_map(|(is_stage, before, meanwhile, at_its_turn)| Part {
        is_stage,
        before,
        meanwhile,
        at_its_turn,
    });
    let stop_timeout = prop_oneof![0..30_u64, Just(1000)];
    let plan = (prop::collection::vec(part, 0..5), 0..30_u64, stop_timeout);
    plan.prop_map(|(parts, stop_at, stop_timeout)| Plan {
        parts,
        stop_at,
        stop_timeout,
    })
}

#[derive(Default)]
struct Facts {
    added: usize,
    /// The first moment at which there was a reason to stop.
    reason_at: Option<Instant>,
    /// The text of each failure and panic, in order.
    faults: Vec<String>,
    /// When the turn of each part began, and when its code was dropped.
    began: Vec<(usize, Instant)>,
    ended: Vec<(usize, Instant)>,
    /// The parts that were done with their turn before they were dropped.
    finished: Vec<usize>,
}

#[derive(Clone)]
struct World {
    facts: Arc<Mutex<Facts>>,
    stopping: Ctx,
}

impl World {
    fn note(&self, change: impl FnOnce(&mut Facts)) {
        change(&mut self.facts.lock().unwrap());
    }

    async fn act(self, (millis, act): Timed) -> Result<(), String> {
        sleep(ms(millis)).await;
        match act {
            Act::Succeed => return Ok(()),
            Act::Hang => return std::future::pending().await,
            _ => self.note(|facts| _ = facts.reason_at.get_or_insert_with(Instant::now)),
        }
        if act == Act::AskToStop {
            self.stopping.cancel();
            return Ok(());
        }
        let fault = format!("<fault {}>", self.facts.lock().unwrap().faults.len());
        self.note(|facts| facts.faults.push(fault.clone()));
        match act {
            // Unlike `panic!`, this prints nothing.
            Act::Panic => resume_unwind(Box::new(fault)),
            _ => Err(fault),
        }
    }

    async fn take_turn(self, index: usize, timed: Timed) -> Result<(), String> {
        self.note(|facts| facts.began.push((index, Instant::now())));
        let _end = on_drop(|| {
            self.note(|facts| {
                facts.ended.push((index, Instant::now()));
                facts
                    .finished
                    .extend(std::thread::panicking().then_some(index));
            });
        });
        let result = self.clone().act(timed).await;
        self.note(|facts| facts.finished.push(index));
        result
    }

    async fn start(self, stages: Stages<String>, parts: &[Part]) -> Result<(), String> {
        for (index, part) in parts.iter().enumerate() {
            self.clone().act(part.before).await?;
            let (name, turn) = (name(index), self.clone().take_turn(index, part.at_its_turn));
            if part.is_stage {
                let stage = stages.add(name);
                stage.spawn(self.clone().act(part.meanwhile));
                stage.spawn_graceful(GRACE, async |ctx| {
                    ctx.cancelled().await;
                    turn.await
                });
            } else {
                stages.on_stop(name, GRACE, turn);
            }
            self.note(|facts| facts.added += 1);
        }
        Ok(())
    }
}

fn name(index: usize) -> String {
    format!("<part {index}>")
}

/// Runs the plan and checks it, dropping the run after `steps` polls and wake-ups. Returns whether
/// it ended before that.
async fn check(plan: &Plan, steps: usize) -> bool {
    let ((log, _guard), shared) = (Log::start(), Arc::new(Mutex::default()));
    let asked_at = Instant::now() + ms(plan.stop_at);
    let result = {
        let lifecycle = Lifecycle::new().stop_timeout(ms(plan.stop_timeout));
        let mut run = pin!(lifecycle.run(sleep(ms(plan.stop_at)), |stages| {
            let (facts, stopping) = (Arc::clone(&shared), stages.stopping().clone());
            World { facts, stopping }.start(stages, &plan.parts)
        }));
        let mut steps = 0..steps;
        poll_fn(|cx| match steps.next().map(|_| run.as_mut().poll(cx)) {
            Some(Poll::Ready(result)) => Poll::Ready(Some(result)),
            Some(Poll::Pending) if steps.next().is_some() => Poll::Pending,
            _ => Poll::Ready(None),
        })
        .await
    };
    if result.is_none() {
        sleep(2 * GRACE).await;
    }
    let facts: Facts = Arc::into_inner(shared)
        .expect("a task outlived the run")
        .into_inner()
        .unwrap();
    match &result {
        Some(result) => {
            let stop_began = facts.reason_at.map_or(asked_at, |at| at.min(asked_at));
            check_order(&facts, stop_began, stop_began + ms(plan.stop_timeout));
            check_result(&facts, result);
            assert_eq!(log.count("ERROR"), 0, "{}", log.text());
        }
        None => check_log(plan, &facts, &log),
    }
    result.is_some()
}

fn check_order(facts: &Facts, stop_began: Instant, deadline: Instant) {
    assert!(Instant::now() <= deadline);
    let in_time = facts.began.iter().filter(|(_, at)| *at < deadline);
    let mut expected = ((0..facts.added).rev(), stop_began);
    for &(index, at) in in_time {
        assert_eq!((Some(index), at), (expected.0.next(), expected.1));
        let ended = facts.ended.iter().find(|(each, _)| *each == index);
        expected.1 = ended.unwrap().1;
    }
}

fn check_result(facts: &Facts, result: &Result<(), Error<String>>) {
    let errors = Vec::from_iter(result.as_ref().err().into_iter().flat_map(all_of));
    let (timeouts, faults): (Vec<_>, Vec<_>) = errors
        .into_iter()
        .partition(|error| error.kind() == ErrorKind::TimedOut);
    assert_eq!(faults.len(), facts.faults.len(), "{result:?}");
    for (error, fault) in faults.iter().zip(&facts.faults) {
        assert!(error.to_string().contains(fault), "{fault}: {result:?}");
    }
    let is_named = |index| {
        timeouts
            .iter()
            .any(|it| it.to_string().contains(&name(index)))
    };
    for index in (0..facts.added).filter(|index| !facts.finished.contains(index)) {
        assert!(is_named(index), "part {index}: {result:?}");
    }
    if facts.faults.is_empty() && result.is_err() {
        assert!((0..facts.added).any(is_named), "{result:?}");
    }
}

fn check_log(plan: &Plan, facts: &Facts, log: &Log) {
    let text = log.text();
    let lines_with = |part: &str| {
        let is_loud = |line: &&str| line.contains("ERROR") || line.contains("WARN");
        let loud = text.lines().filter(is_loud);
        loud.filter(|line| line.contains(part)).count()
    };
    for fault in &facts.faults {
        assert_eq!(lines_with(fault), 1, "{fault} in:\n{text}");
    }
    for index in (0..facts.added).filter(|&index| !plan.parts[index].is_stage) {
        let is_accounted_for = facts.finished.contains(&index) || lines_with(&name(index)) > 0;
        assert!(is_accounted_for, "part {index} in:\n{text}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_service_stops_in_order_and_loses_nothing_wherever_its_run_is_dropped(plan in plans()) {
        let ends = |steps| paused_runtime().block_on(check(&plan, steps));
        assert!((0..200).any(ends), "it never ended");
    }
}
