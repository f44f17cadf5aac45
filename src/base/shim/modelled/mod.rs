//! loom's parts, and a stand-in for tokio's scheduler that gives each task a loom thread.

mod time;

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

pub(super) use loom::sync::Mutex as PoisoningMutex;
pub(crate) use loom::sync::{MutexGuard, atomic};

pub(crate) use time::{Clock, Instant, Sleep, sleep_until};

use super::Mutex;
use atomic::{AtomicBool, Ordering};

/// loom's default is too small for our frames.
const STACK_WORDS: usize = 32 * 1024;

macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = const $init:block;) => {
        loom::thread_local!(
            static $name: $type = $init;
        );
    };
}
pub(crate) use per_thread;

macro_rules! lent_per_thread {
    (static $name:ident: $type:ty;) => {
        static $name: $crate::base::shim::Lent<$type> = {
            loom::thread_local!(
                static STACK: $crate::base::shim::LentValues<$type> = Default::default();
            );
            $crate::base::shim::Lent(&STACK)
        };
    };
}
pub(crate) use lent_per_thread;

pub(crate) type LentValues<T> = RefCell<Vec<Rc<Cell<T>>>>;

/// Stands in for `scoped_tls`, which would share one value between all of loom's threads.
pub(crate) struct Lent<T: 'static>(pub(crate) &'static loom::thread::LocalKey<LentValues<T>>);

impl<T: Default> Lent<T> {
    pub(crate) fn set<R>(&self, value: &Cell<T>, code: impl FnOnce() -> R) -> R {
        self.0
            .with(|all| all.borrow_mut().push(Rc::new(Cell::new(value.take()))));
        let result = catch_unwind(AssertUnwindSafe(code));
        value.swap(&self.0.with(|all| all.borrow_mut().pop()).unwrap());
        result.unwrap_or_else(|panic| resume_unwind(panic))
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0
            .try_with(|all| !all.borrow().is_empty())
            .unwrap_or(false)
    }

    pub(crate) fn with<R>(&self, visit: impl FnOnce(&Cell<T>) -> R) -> R {
        visit(&self.0.with(|all| all.borrow().last().cloned()).unwrap())
    }
}

/// std's, with its orderings shown to loom.
pub(crate) struct OnceLock<T> {
    value: std::sync::OnceLock<T>,
    is_set: AtomicBool,
    setting: Mutex<()>,
}

impl<T> OnceLock<T> {
    pub(crate) fn new() -> Self {
        Self {
            value: std::sync::OnceLock::new(),
            is_set: AtomicBool::new(false),
            setting: Mutex::default(),
        }
    }

    pub(crate) fn get(&self) -> Option<&T> {
        self.is_set
            .load(Ordering::Acquire)
            .then(|| self.value.get())?
    }

    pub(crate) fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        self.get().unwrap_or_else(|| {
            let _setting = self.setting.lock();
            let value = self.value.get_or_init(make);
            self.is_set.store(true, Ordering::Release);
            value
        })
    }
}

pub(crate) struct AtomicWaker(Mutex<Option<Waker>>);

impl AtomicWaker {
    pub(crate) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(crate) fn register(&self, waker: &Waker) {
        let _old = self.0.lock().replace(waker.clone());
    }

    pub(crate) fn wake(&self) {
        self.take().into_iter().for_each(Waker::wake);
    }

    pub(crate) fn take(&self) -> Option<Waker> {
        self.0.lock().take()
    }
}

#[derive(Default)]
struct Task {
    woken: loom::sync::Notify,
    is_aborted: AtomicBool,
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        self.woken.notify();
    }
}

impl Task {
    /// The output, unless the task is aborted. Either way the future has been dropped.
    fn run<F: Future>(self: &Arc<Self>, future: F) -> Option<F::Output> {
        let (mut future, waker) = (pin!(future), Waker::from(Arc::clone(self)));
        while !self.is_aborted.load(Ordering::Acquire) {
            if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                return Some(output);
            }
            self.woken.wait();
        }
        None
    }
}

pub(crate) struct JoinHandle<T>(Arc<Task>, std::marker::PhantomData<T>);

impl<T> JoinHandle<T> {
    pub(crate) fn abort(&self) {
        self.0.is_aborted.store(true, Ordering::Release);
        self.0.woken.notify();
    }
}

pub(crate) fn thread<T: 'static + Send>(
    run: impl FnOnce() -> T + Send + 'static,
) -> loom::thread::JoinHandle<T> {
    let builder = loom::thread::Builder::new().stack_size(STACK_WORDS);
    builder.spawn(run).expect("loom's threads always start")
}

pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    Arc::new(Task::default())
        .run(future)
        .expect("nothing can abort it")
}

pub(crate) fn spawn(future: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
    let task = Arc::new(Task::default());
    let handle = JoinHandle(Arc::clone(&task), std::marker::PhantomData);
    thread(move || task.run(future));
    handle
}

pub(crate) fn spawn_local(_: impl Future<Output = ()>) -> JoinHandle<()> {
    panic!("each modelled task has a thread of its own, so none can be local")
}

pub(crate) type RuntimeId = u8;

pub(crate) fn current_thread_runtime() -> Option<RuntimeId> {
    None
}

pub(crate) fn is_current_thread(_: &Handle) -> bool {
    false
}

#[derive(Clone, Debug)]
pub struct Handle;

impl Handle {
    pub(crate) fn try_current() -> Result<Self, tokio::runtime::TryCurrentError> {
        Ok(Self)
    }

    pub(crate) fn current() -> Self {
        Self
    }

    pub(crate) fn id(&self) -> RuntimeId {
        0
    }

    pub(crate) fn enter(&self) {}

    pub(crate) fn spawn(
        &self,
        future: impl Future<Output = ()> + Send + 'static,
    ) -> JoinHandle<()> {
        spawn(future)
    }

    pub(crate) fn spawn_blocking(&self, work: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
        spawn(async { work() })
    }
}
