//! How trouble anywhere on a runtime reaches the `Harness` that runs on it. `#[tokio::test]` gives
//! each test a runtime of its own, so tests that run side by side never hear of each other.

use std::panic::{self, PanicHookInfo};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::Waker;

use futures::task::AtomicWaker;
use tokio::runtime::{self, Handle};
use tokio::task;

static INBOXES: Mutex<Vec<Weak<Inbox>>> = Mutex::new(Vec::new());

/// Our panic hook keeps this alive, so it dies if another hook replaces ours without calling it.
static HOOK_IS_SET: Mutex<Weak<()>> = Mutex::new(Weak::new());

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps the first report for one test.
pub(crate) struct Inbox {
    runtime: runtime::Id,
    /// The task that runs the test, if any. Its panic fails the test by itself.
    own_task: Option<task::Id>,
    wants_panics: bool,
    first: Mutex<Option<String>>,
    test: AtomicWaker,
}

impl Inbox {
    /// For the test that is running here.
    pub(crate) fn open(runtime: &Handle, wants_panics: bool) -> Arc<Self> {
        let inbox = Arc::new(Self {
            runtime: runtime.id(),
            own_task: task::try_id(),
            wants_panics,
            first: Mutex::new(None),
            test: AtomicWaker::new(),
        });
        let mut inboxes = lock(&INBOXES);
        inboxes.retain(|it| it.strong_count() > 0);
        inboxes.push(Arc::downgrade(&inbox));
        drop(inboxes);
        inbox.keep_hook_set();
        inbox
    }

    pub(crate) fn report(&self, trouble: String) {
        lock(&self.first).get_or_insert(trouble);
        self.test.wake();
    }

    /// The first report. If there is none yet, `test` is woken for it.
    pub(crate) fn first_report(&self, test: &Waker) -> Option<String> {
        self.test.register(test);
        lock(&self.first).clone()
    }

    /// Puts our panic hook in front of the current one, unless it is still in use.
    pub(crate) fn keep_hook_set(&self) {
        let mut is_set = lock(&HOOK_IS_SET);
        if !self.wants_panics || is_set.strong_count() > 0 || std::thread::panicking() {
            return;
        }
        let (alive, earlier_hook) = (Arc::new(()), panic::take_hook());
        *is_set = Arc::downgrade(&alive);
        panic::set_hook(Box::new(move |panic| {
            let _alive = &alive;
            earlier_hook(panic);
            report_panic(panic);
        }));
    }
}

/// Those of the tests on the current runtime.
fn inboxes() -> Vec<Arc<Inbox>> {
    let runtime = Handle::try_current().ok().map(|runtime| runtime.id());
    let all = Vec::from_iter(lock(&INBOXES).iter().filter_map(Weak::upgrade));
    Vec::from_iter(all.into_iter().filter(|it| Some(it.runtime) == runtime))
}

fn report_panic(panic: &PanicHookInfo<'_>) {
    let Some(task) = task::try_id() else { return };
    for inbox in inboxes() {
        if inbox.wants_panics && inbox.own_task != Some(task) {
            let place = panic.location().map(|at| format!(" at {at}"));
            let text = super::panic::message_of(panic.payload());
            inbox.report(format!(
                "a task panicked{}:\n{text}",
                place.unwrap_or_default()
            ));
        }
    }
}

/// For a destructor's or a waker's panic that the crate has caught, and can give to no caller.
pub(super) fn report_caught_panic(text: &str) {
    for inbox in inboxes().iter().filter(|it| it.wants_panics) {
        inbox.report(format!("a clean-up panicked:\n{text}"));
    }
}

/// `describe` runs user code, and is called only inside a test.
pub(crate) fn report_failure(describe: &dyn Fn() -> String) {
    inboxes().iter().for_each(|inbox| inbox.report(describe()));
}
