use std::hint::black_box;
use std::pin::Pin;

use taskgroup::Timer;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::task::JoinSet;
use tokio::time::{Instant, Sleep, sleep};

use crate::{LIMIT, Workload, per_operation, workload};

const MESSAGES: usize = 100_000;
const PAIRS: usize = 64;
const VOLLEYS: usize = 200;

type Inbox = UnboundedReceiver<usize>;

trait Receive: Default + Send + 'static {
    fn receive(&mut self, inbox: &mut Inbox) -> impl Future<Output = Option<usize>> + Send;
}

impl Receive for Timer {
    async fn receive(&mut self, inbox: &mut Inbox) -> Option<usize> {
        self.timeout(LIMIT, inbox.recv()).await.unwrap()
    }
}

struct Reset(Pin<Box<Sleep>>);

impl Default for Reset {
    fn default() -> Self {
        Self(Box::pin(sleep(LIMIT)))
    }
}

impl Receive for Reset {
    async fn receive(&mut self, inbox: &mut Inbox) -> Option<usize> {
        self.0.as_mut().reset(Instant::now() + LIMIT);
        tokio::select! {
            biased;
            message = inbox.recv() => message,
            () = &mut self.0 => panic!("timed out"),
        }
    }
}

#[derive(Default)]
struct Untimed;

impl Receive for Untimed {
    async fn receive(&mut self, inbox: &mut Inbox) -> Option<usize> {
        inbox.recv().await
    }
}

macro_rules! receive_with {
    ($name:ident, $timeout:path) => {
        #[derive(Default)]
        struct $name;

        impl Receive for $name {
            async fn receive(&mut self, inbox: &mut Inbox) -> Option<usize> {
                $timeout(LIMIT, inbox.recv()).await.unwrap()
            }
        }
    };
}
receive_with!(Free, taskgroup::timeout);
receive_with!(Tokio, tokio::time::timeout);
receive_with!(Pingora, pingora_timeout::timeout);

async fn ready<R: Receive>() -> f64 {
    let (sender, mut inbox) = unbounded_channel();
    (0..MESSAGES).for_each(|message| sender.send(message).unwrap());
    drop(sender);
    let mut receiver = R::default();
    per_operation(MESSAGES, async {
        while let Some(message) = receiver.receive(&mut inbox).await {
            black_box(message);
        }
    })
    .await
}

async fn parked<R: Receive>() -> f64 {
    per_operation(PAIRS * VOLLEYS * 2, async {
        let mut players = JoinSet::new();
        for _ in 0..PAIRS {
            let ((to_left, left), (to_right, right)) = (unbounded_channel(), unbounded_channel());
            to_left.send(0).unwrap();
            for (mut inbox, other) in [(left, to_right), (right, to_left)] {
                players.spawn(async move {
                    let mut receiver = R::default();
                    for _ in 0..VOLLEYS {
                        // The last volley has nobody left to take it.
                        let _ = other.send(receiver.receive(&mut inbox).await.unwrap());
                    }
                });
            }
        }
        players.join_all().await;
    })
    .await
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("Timed receive, ready": ready::<Timer>(),
            "`tokio::time::timeout`": ready::<Tokio>(),
            "`Sleep::reset` each turn": ready::<Reset>(),
            "pingora-timeout": ready::<Pingora>(),
            "no timeout": ready::<Untimed>()),
        workload!("Timed receive, parks": parked::<Timer>(),
            "`tokio::time::timeout`": parked::<Tokio>(),
            "`Sleep::reset` each turn": parked::<Reset>(),
            "pingora-timeout": parked::<Pingora>(),
            "no timeout": parked::<Untimed>())
        .charted(),
        workload!("Free `timeout`, parks": parked::<Free>(),
            "`tokio::time::timeout`": parked::<Tokio>()),
    ]
}
