//! Sends a load over HTTP/2, and sums up what its callers saw.

use std::net::SocketAddr;
use std::time::Duration;

use axum::body::Body;
use axum::http::{Request, StatusCode};
use hyper::client::conn::http2::{self, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use taskgroup::BoxError;
use tokio::net::TcpStream;
use tokio::runtime;
use tokio::time::{Instant, sleep_until, timeout};

use crate::PATIENCE;
use crate::load::Caller;

/// hyper serves 200 streams on each, and about 1,000 callers wait at the highest load. So nobody
/// queues for a stream, which would be a line in front of the server's own.
const CONNECTIONS: usize = 16;
const HUNG_AFTER: Duration = Duration::from_secs(30);

/// What one caller saw.
pub(crate) struct Call {
    arrival: Duration,
    /// From its arrival until it was sent.
    lag: Duration,
    /// From its arrival until it had an answer or a refusal, or ran out of patience.
    took: Duration,
    is_served: bool,
}

impl Call {
    /// From the start of the load.
    pub(crate) fn end(&self) -> Duration {
        self.arrival + self.took
    }
}

/// Sends each caller at its time, without waiting for earlier answers.
pub(crate) fn send(callers: &[Caller], address: SocketAddr) -> Result<Vec<Call>, BoxError> {
    let mut settings = runtime::Builder::new_current_thread();
    settings.enable_all().build()?.block_on(async {
        let mut connections = Vec::new();
        for _ in 0..CONNECTIONS {
            connections.push(connect(address).await?);
        }
        let (start, mut tasks) = (Instant::now(), Vec::with_capacity(callers.len()));
        for (&caller, connection) in callers.iter().zip(connections.iter().cycle()) {
            sleep_until(start + caller.arrival).await;
            let call = call(connection.clone(), address, caller, start);
            tasks.push(tokio::spawn(call));
        }
        let mut calls = Vec::with_capacity(tasks.len());
        for task in tasks {
            calls.push(task.await??);
        }
        Ok(calls)
    })
}

async fn connect(address: SocketAddr) -> Result<SendRequest<Body>, BoxError> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let (sender, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

/// A late answer is read and counted as none. Resetting the stream instead could trip h2's defence
/// against floods of resets, and the server drops the request at that time anyway.
async fn call(
    mut connection: SendRequest<Body>,
    address: SocketAddr,
    caller: Caller,
    start: Instant,
) -> Result<Call, BoxError> {
    let request = Request::get(format!("http://{address}/{}", caller.work_millis));
    let request = request.body(Body::empty())?;
    let due = start + caller.arrival;
    let lag = due.elapsed();
    let response = timeout(HUNG_AFTER, connection.send_request(request)).await;
    let took = due.elapsed();
    let is_served = match response.map_err(|_| "a server hung")??.status() {
        StatusCode::OK => took <= PATIENCE,
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::GATEWAY_TIMEOUT => false,
        status => return Err(format!("a server answered {status}").into()),
    };
    Ok(Call {
        arrival: caller.arrival,
        lag,
        took: took.min(PATIENCE),
        is_served,
    })
}

pub(crate) struct Summary {
    pub(crate) callers: usize,
    pub(crate) served: usize,
    pub(crate) median_served: Option<Duration>,
    pub(crate) median_unserved: Option<Duration>,
}

impl Summary {
    pub(crate) fn of(calls: &[Call]) -> Self {
        let median = |is_served| {
            let calls = calls.iter().filter(|call| call.is_served == is_served);
            percentile(50, calls.map(|call| call.took))
        };
        Self {
            callers: calls.len(),
            served: calls.iter().filter(|call| call.is_served).count(),
            median_served: median(true),
            median_unserved: median(false),
        }
    }
}

/// 99% of the calls were sent within this time of their arrival.
pub(crate) fn lag(calls: &[Call]) -> Duration {
    percentile(99, calls.iter().map(|call| call.lag)).unwrap_or_default()
}

fn percentile(percent: usize, times: impl Iterator<Item = Duration>) -> Option<Duration> {
    let mut times = Vec::from_iter(times);
    times.sort();
    times.get(times.len() * percent / 100).copied()
}
