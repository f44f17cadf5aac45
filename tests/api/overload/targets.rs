//! 10 slots, work of 40 to 60 ms, and callers who arrive at random and wait for 500 ms.

use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use http::{Request, Response};
use http_body_util::BodyExt;
use taskgroup::{Builder, DeadlineLayer, TaskGroup};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tower::{Layer, ServiceExt, service_fn};

use crate::support::*;

const SLOTS: usize = 10;
const CAPACITY: f64 = 200.0;
const PATIENCE: Duration = ms(500);

#[derive(Clone, Copy, Debug)]
enum Server {
    Layer,
    StreamingLayer,
    Handles,
    Pool,
}

const SERVERS: [Server; 4] = [
    Server::Layer,
    Server::StreamingLayer,
    Server::Handles,
    Server::Pool,
];

/// Asks for work of this many milliseconds. Gives whether the answer came in time.
type Call = Box<dyn Fn(u64) -> BoxFuture<'static, bool>>;

async fn handler(request: Request<u64>) -> Done<Response<String>> {
    after(*request.body(), Ok(Response::new("answer".to_owned()))).await
}

impl Server {
    fn start(self, settings: Builder) -> Call {
        let group: Group = settings.clone().build();
        let layer = DeadlineLayer::new(PATIENCE).group(&group.spawner(), ms(0));
        match self {
            Self::Layer => Box::new(move |millis| {
                let (_open, service) = (&group, layer.layer(service_fn(handler)));
                let answer = service.oneshot(Request::new(millis));
                answer.map(|it| it.unwrap().status().is_success()).boxed()
            }),
            Self::StreamingLayer => Box::new(move |millis| {
                let (_open, service) =
                    (&group, layer.clone().streaming().layer(service_fn(handler)));
                Box::pin(async move {
                    let response = service.oneshot(Request::new(millis)).await.unwrap();
                    response.status().is_success() && response.collect().await.is_ok()
                })
            }),
            Self::Handles => Box::new(move |millis| {
                let mut handle = group.with_handle().spawn(after(millis, Ok(())));
                Box::pin(async move {
                    let answer = timeout(PATIENCE, &mut handle).await;
                    handle.cancel();
                    answer == Ok(Ok(()))
                })
            }),
            Self::Pool => {
                let pool = settings.pool(SLOTS, 0, |millis| after(millis, Ok(())));
                Box::new(move |millis| {
                    let pool = pool.clone();
                    Box::pin(async move {
                        matches!(timeout(PATIENCE, pool.run(millis)).await, Ok(Ok(())))
                    })
                })
            }
        }
    }
}

fn newest_first() -> Builder {
    TaskGroup::builder()
        .limit(SLOTS)
        .newest_first_after(ms(100))
}

/// For each caller, when it arrived and how long its answer took, if that came in time.
async fn serve(call: Call, arrivals: &[Duration]) -> Vec<(Duration, Option<Duration>)> {
    let (start, mut random, mut callers) =
        (Instant::now(), fastrand::Rng::with_seed(1), Vec::new());
    for &arrival in arrivals {
        sleep_until(start + arrival).await;
        let answer = timed(call(random.u64(40..=60)));
        callers.push(tokio::spawn(answer.map(move |(is_in_time, took)| {
            (arrival, is_in_time.then_some(took))
        })));
    }
    let all = join_all(callers).await;
    sleep(PATIENCE).await;
    Vec::from_iter(all.into_iter().map(Result::unwrap))
}

struct Answers {
    share_of_callers: f64,
    share_of_capacity: f64,
    median: Duration,
}

/// The first second fills the queue and is left out.
async fn under_load(server: Server, settings: Builder, load: f64, seconds: u64) -> Answers {
    let mut random = fastrand::Rng::with_seed(7);
    let next = |at: &f64| Some(at - (1.0 - random.f64()).ln() / (load * CAPACITY));
    let arrivals = std::iter::successors(Some(0.0), next).map(Duration::from_secs_f64);
    let arrivals = Vec::from_iter(arrivals.take_while(|at| at.as_secs() <= seconds));
    let mut callers = serve(server.start(settings), &arrivals).await;
    let answered = callers
        .iter()
        .filter_map(|(arrival, took)| Some(*arrival + (*took)?));
    let answered = answered
        .filter(|at| (1..=seconds).contains(&at.as_secs()))
        .count();
    callers.retain(|(arrival, _)| arrival.as_secs() >= 1);
    let mut times = Vec::from_iter(callers.iter().filter_map(|(_, took)| *took));
    times.sort();
    let answers = Answers {
        share_of_callers: times.len() as f64 / callers.len() as f64,
        share_of_capacity: answered as f64 / (CAPACITY * seconds as f64),
        median: times.get(times.len() / 2).copied().unwrap_or(PATIENCE),
    };
    let Answers {
        share_of_capacity,
        median,
        ..
    } = answers;
    println!("{server:?} at {load}: {share_of_capacity:.3} of capacity, median {median:?}");
    answers
}

#[tokio::test(start_paused = true)]
async fn below_capacity_every_caller_is_answered_quickly() {
    for server in SERVERS {
        let answers = under_load(server, newest_first(), 0.8, 20).await;
        assert!(
            answers.share_of_callers == 1.0 && answers.median <= ms(120),
            "{server:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn above_capacity_the_slots_go_on_giving_quick_answers() {
    for (load, seconds) in [(1.1, 20), (2.0, 10), (10.0, 4)] {
        for server in SERVERS {
            let answers = under_load(server, newest_first(), load, seconds).await;
            assert!(
                answers.share_of_capacity >= 0.95 && answers.median <= ms(120),
                "{server:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_in_order_of_arrival_collapses_under_the_same_load() {
    for server in SERVERS {
        let answers = under_load(server, limit(SLOTS), 2.0, 4).await;
        assert!(answers.share_of_capacity < 0.3, "{server:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_that_fits_its_deadline_is_served_whole() {
    for server in SERVERS {
        let callers = serve(server.start(newest_first()), &[ms(0); 80]).await;
        let answered = callers.iter().filter(|(_, took)| took.is_some());
        assert_eq!(answered.count(), 80, "{server:?}");
    }
}
