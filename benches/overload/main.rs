//! What an axum server on loopback answers as its load grows:
//! `cargo bench --bench overload -- [--quick] [--one-by-one] [--chart FILE.svg]`
//!
//! The server has 10 slots and its work takes 50 ms on average, so its capacity is 200 answers a
//! second. tokio's timers add about 1 ms to each piece of work, so about 196 can be reached.
//!
//! - Callers arrive at random, whether or not earlier ones have been answered, and wait for 500 ms.
//!   The seed is fixed, and every side gets the same callers with the same work.
//! - A caller's time counts from when it was due, so a late sender cannot flatter a server.
//! - Each load gets new servers. Only what ends in the 7 s after a warm-up of 4 s is counted.
//! - The work only sleeps, so the four sides of a load run at the same time. Each has a server on a
//!   thread of its own, and its callers on another. A warning says if the callers fell behind.
//!
//! A run takes about 140 s. `--quick` takes about 7 s, and shows only that the benchmark works.
//! `--one-by-one` runs one side at a time, for a machine that falls behind. It takes four times
//! as long.

mod callers;
mod chart;
mod load;
mod server;
mod table;

use std::time::Duration;
use std::{env, fs, thread};

use callers::{Call, Summary};
use load::{Caller, Work};
use server::{Server, Side};
use taskgroup::BoxError;

const SLOTS: usize = 10;
/// Answers a second, with work of 50 ms.
const CAPACITY: f64 = SLOTS as f64 / 0.050;
/// How long a caller waits.
const PATIENCE: Duration = Duration::from_millis(500);
const BURST: usize = 80;
/// Callers who are sent later than this distort the times.
const TOLERATED_LAG: Duration = Duration::from_millis(10);

struct Plan {
    /// As multiples of the capacity.
    loads: &'static [f64],
    warm_up: Duration,
    window: Duration,
}

const FULL: Plan = Plan {
    loads: &[0.5, 0.8, 1.1, 2.0, 5.0, 10.0],
    // At a load of 1.1, a queue in order of arrival needs this long to grow to the callers' patience.
    warm_up: Duration::from_secs(4),
    window: Duration::from_secs(7),
};

const QUICK: Plan = Plan {
    loads: &[0.8, 2.0],
    warm_up: PATIENCE,
    window: PATIENCE,
};

/// One side under one steady load.
struct Row {
    work: Work,
    load: f64,
    side: Side,
    answers_a_second: f64,
    summary: Summary,
}

/// Sends `callers` to a new server of each side, `at_once` sides at a time.
fn call_each_side(callers: &[Caller], at_once: usize) -> Result<Vec<(Side, Vec<Call>)>, BoxError> {
    let call = |side| -> Result<_, BoxError> {
        let server = Server::start(side)?;
        Ok((side, callers::send(callers, server.address)?))
    };
    let mut sides = Vec::new();
    for together in Side::ALL.chunks(at_once) {
        thread::scope(|scope| {
            let start = |&side| scope.spawn(move || call(side));
            for thread in Vec::from_iter(together.iter().map(start)) {
                sides.push(thread.join().expect("a side panicked")?);
            }
            Ok::<_, BoxError>(())
        })?;
    }
    let lag = sides.iter().map(|(_, calls)| callers::lag(calls)).max();
    if let Some(lag) = lag.filter(|lag| *lag > TOLERATED_LAG) {
        eprintln!("warning: the machine is busy, and 1% of the next callers were {lag:.0?} late");
    }
    Ok(sides)
}

fn measure_steady_loads(plan: &Plan, at_once: usize) -> Result<Vec<Row>, BoxError> {
    println!("{}", table::STEADY_HEADER);
    let window = plan.warm_up..plan.warm_up + plan.window;
    let mut rows = Vec::new();
    for work in Work::ALL {
        for &load in plan.loads {
            let callers = load::steady(work, load, window.end);
            for (side, mut calls) in call_each_side(&callers, at_once)? {
                calls.retain(|call| window.contains(&call.end()));
                let summary = Summary::of(&calls);
                let row = Row {
                    work,
                    load,
                    side,
                    answers_a_second: summary.served as f64 / plan.window.as_secs_f64(),
                    summary,
                };
                println!("{}", table::steady_row(&row));
                rows.push(row);
            }
        }
    }
    Ok(rows)
}

fn measure_bursts(at_once: usize) -> Result<(), BoxError> {
    println!("\n{}", table::BURST_HEADER);
    for work in Work::ALL {
        for (side, calls) in call_each_side(&load::burst(work), at_once)? {
            println!("{}", table::burst_row(work, side, &Summary::of(&calls)));
        }
    }
    Ok(())
}

fn main() -> Result<(), BoxError> {
    // `cargo test --benches` runs this too, but only `cargo bench` passes `--bench`.
    if !env::args().any(|arg| arg == "--bench" || arg == "--quick") {
        println!("skipped: use `cargo bench`, or pass --quick");
        return Ok(());
    }
    let (mut plan, mut at_once, mut chart_path) = (FULL, Side::ALL.len(), None);
    let mut args = env::args().skip(1).filter(|arg| arg != "--bench");
    while let Some(arg) = args.next() {
        match arg.as_str() {
            "--quick" => plan = QUICK,
            "--one-by-one" => at_once = 1,
            "--chart" => {
                let path = args.next().filter(|path| !path.starts_with("--"));
                chart_path = Some(path.ok_or("--chart needs a file name")?);
            }
            _ => return Err(format!("unknown argument {arg}").into()),
        }
    }

    let rows = measure_steady_loads(&plan, at_once)?;
    measure_bursts(at_once)?;
    if let Some(path) = chart_path {
        fs::write(&path, chart::draw(&rows, plan.loads))
            .map_err(|error| format!("cannot write {path}: {error}"))?;
    }
    Ok(())
}
