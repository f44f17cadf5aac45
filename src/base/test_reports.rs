//! How trouble anywhere on a runtime reaches the `Harness` that runs on it. `#[tokio::test]` gives
//! each test a runtime of its own, so tests that run side by side never hear of each other.

use std::panic::{self, PanicHookInfo};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::Waker;

use futures::task::AtomicWaker;
use tokio::runtime::{self, Handle};
use tokio::task;

static INBOXES: Mutex<Vec<Weak<Inbox>>> = Mutex::new(Vec::new());

static OUR_HOOK: Mutex<OurHook> = Mutex::new(OurHook {
    alive: Weak::new(),
    address: 0,
});

/// The panic hook that we set last.
struct OurHook {
    /// It dies with the hook, which a user's hook has then replaced without calling it.
    alive: Weak<()>,
    address: usize,
}

type Hook = Box<dyn Fn(&PanicHookInfo<'_>) + Send + Sync>;

impl OurHook {
    /// Until this returns, a panic on another thread goes to the default hook and is not reported.
    fn put_in_front(&mut self) {
        if std::thread::panicking() {
            return;
        }
        let address = |hook: &Hook| std::ptr::from_ref(&**hook).addr();
        let current = panic::take_hook();
        if self.alive.strong_count() > 0 && address(&current) == self.address {
            return panic::set_hook(current);
        }
        let alive = Arc::new(());
        self.alive = Arc::downgrade(&alive);
        let ours: Hook = Box::new(move |panic| {
            let _alive = &alive;
            current(panic);
            report_panic(panic);
        });
        self.address = address(&ours);
        panic::set_hook(ours);
    }
}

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
        let (mut hook, mut inboxes) = (lock(&OUR_HOOK), lock(&INBOXES));
        inboxes.retain(|it| it.strong_count() > 0);
        let is_alone = inboxes.is_empty();
        inboxes.push(Arc::downgrade(&inbox));
        drop(inboxes);
        // A user may have put our hook aside. Looking would make the other tests miss a panic.
        if is_alone || hook.alive.strong_count() == 0 {
            hook.put_in_front();
        }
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

    /// Sets our panic hook again, if a user's has replaced it.
    pub(crate) fn keep_hook_set(&self) {
        let mut hook = lock(&OUR_HOOK);
        if hook.alive.strong_count() == 0 {
            hook.put_in_front();
        }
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
