//! Running many programs, and shrinking those that break a law.
//!
//! The heap, the subscriber and the panic hook are the process's, so searches take turns.

use std::collections::BTreeSet;
use std::io::Write;
use std::ops::Range;
use std::sync::{Mutex, Once, PoisonError, mpsc};
use std::time::{Duration, Instant};

use futures::future::join_all;

use super::steps::Program;
use super::{failures, whole};
use crate::heap;
use crate::support::{Clock, local_runtime, ms, two_workers};

const LONGEST_RUN: Duration = ms(120_000);
const LONGEST_REPORT: Duration = ms(60_000);

/// No step panics through the hook, unless it awaits its own result.
static UNEXPECTED_PANIC: Mutex<Option<String>> = Mutex::new(None);

/// Runs the programs of `seeds`, and prints the first to break each law, shrunk. Panics if one has.
pub(crate) fn search(seeds: Range<u64>, clock: Clock) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    watch_the_process();
    let mut broken = BTreeSet::new();
    for first in seeds.clone().step_by(at_once(clock)) {
        let seeds = first..seeds.end.min(first + at_once(clock) as u64);
        let laws = run(&Vec::from_iter(seeds.clone().map(Program::of_seed)), clock);
        for law in laws.iter().flatten().filter(|&&law| broken.insert(law)) {
            let suspects = seeds
                .clone()
                .zip(&laws)
                .filter(|(_, its)| **its == Some(law));
            report(law, &Vec::from_iter(suspects.map(|(seed, _)| seed)), clock);
        }
    }
    if !broken.is_empty() {
        std::panic::resume_unwind(Box::new("a law was broken"));
    }
}

/// Programs on the real clock mostly sleep, so many run at once.
fn at_once(clock: Clock) -> usize {
    match clock {
        Clock::Paused => 1,
        Clock::Real => 100,
    }
}

/// A paused clock is quicker and repeats exactly, so it is tried first. On workers a fault may need
/// luck, so several copies of a program run.
fn report(law: &'static str, suspects: &[u64], found_on: Clock) {
    let began = Instant::now();
    for clock in [Clock::Paused, found_on] {
        let breaks_it = |program: &Program| {
            let copies = vec![program.clone(); at_once(clock)];
            began.elapsed() < LONGEST_REPORT && run(&copies, clock).contains(&Some(law))
        };
        if let Some(&seed) = suspects
            .iter()
            .find(|&&seed| breaks_it(&Program::of_seed(seed)))
        {
            let program = Program::of_seed(seed).shrink(breaks_it);
            return eprintln!("Seed {seed} breaks law {law}, {program}\n");
        }
    }
    let program = Program::of_seed(suspects[0]);
    eprintln!("One of {suspects:?} broke law {law}, but not again. The first is {program}\n");
}

fn watch_the_process() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        tracing::subscriber::set_global_default(failures::subscriber()).unwrap();
        std::panic::set_hook(Box::new(|panic| {
            let text = panic.to_string();
            if !text.contains("awaited its own") {
                eprintln!("{text}");
                *UNEXPECTED_PANIC.lock().unwrap() = Some(text);
            }
        }));
    });
}

/// The law that each program has broken. Those that ran at once share the blame for a leak.
fn run(programs: &[Program], clock: Clock) -> Vec<Option<&'static str>> {
    // A leak repeats, whereas the spare timers and the statics of a first run do not.
    let mut laws = vec![None; programs.len()];
    for _ in 0..5 {
        let before = heap::all_bytes();
        let shared = run_on_a_new_runtime(programs, clock, &mut laws);
        let shared = shared.or(UNEXPECTED_PANIC
            .lock()
            .unwrap()
            .take()
            .map(|_| "1: nothing panics"));
        laws.iter_mut().for_each(|law| *law = law.or(shared));
        if heap::all_bytes() <= before || laws.iter().any(Option::is_some) {
            return laws;
        }
    }
    vec![Some("2: the heap is back where it was"); programs.len()]
}

/// Returns a law that they have broken together.
fn run_on_a_new_runtime(
    programs: &[Program],
    clock: Clock,
    laws: &mut [Option<&'static str>],
) -> Option<&'static str> {
    let run_all = async {
        let runs = programs
            .iter()
            .map(|it| tokio::spawn(whole::run(it.clone(), clock)));
        for (law, ran) in laws.iter_mut().zip(join_all(runs).await) {
            *law = ran.unwrap_or(Some("1: nothing panics"));
        }
        let alive = || {
            tokio::runtime::Handle::current()
                .metrics()
                .num_alive_tasks()
        };
        let began = tokio::time::Instant::now();
        while alive() > 0 && began.elapsed() < ms(10_000) {
            tokio::time::sleep(ms(5)).await;
        }
        (alive() > 0).then_some("2: no tokio task is alive")
    };
    // A thread keeps spare timers and other caches until it ends.
    std::thread::scope(|scope| {
        let (running, ended) = mpsc::channel::<()>();
        let run = scope.spawn(move || {
            let _running = running;
            match clock {
                Clock::Paused => local_runtime(true).block_on(run_all),
                Clock::Real => two_workers().block_on(run_all),
            }
        });
        // A task that keeps waking itself holds a paused clock still, so no timeout ends it.
        if ended.recv_timeout(LONGEST_RUN) == Err(mpsc::RecvTimeoutError::Timeout) {
            let all = String::from_iter(programs.iter().map(|it| format!("{it}\n")));
            // Not `eprintln!`, whose output the test runner holds back until the test ends.
            _ = write!(std::io::stderr(), "Law 1 is broken: this never ends, {all}");
            std::process::exit(1);
        }
        run.join().unwrap()
    })
}
