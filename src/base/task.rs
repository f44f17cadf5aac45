//! What identifies a task.

use std::borrow::Cow;
use std::fmt;
use std::panic::Location;
use std::sync::Arc;

/// The number of a task within its group. Tasks are numbered in the order they were spawned.
///
/// In a map, it is the item's position in the input. In a retry, it is the number of the attempt.
///
/// # Examples
///
/// ```
/// # #[tokio::main] async fn main() {
/// let group: taskgroup::TaskGroup = taskgroup::TaskGroup::new();
/// let first = group.spawn(async { Ok(()) }).unwrap();
/// let second = group.spawn(async { Ok(()) }).unwrap();
/// assert_eq!((first.index(), second.index()), (0, 1));
/// # }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(pub(crate) usize);

impl TaskId {
    /// Returns the number, counting from 0. A task that the group refused also uses up a number.
    pub fn index(self) -> usize {
        self.0
    }
}

impl fmt::Display for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}", self.0)
    }
}

/// The name of a task or group. One pointer wide, because every task has room for one.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Name(Arc<Cow<'static, str>>);

impl Name {
    pub(crate) fn new(name: impl Into<Cow<'static, str>>) -> Self {
        Self(Arc::new(name.into()))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

/// Describes a task by its id, its name if it has one, and the line that spawned it.
///
/// # Examples
///
/// ```
/// # #[tokio::main] async fn main() {
/// let group: taskgroup::TaskGroup = taskgroup::TaskGroup::new();
/// group.named("db").spawn(std::future::pending());
/// let task = &group.tasks()[0];
/// assert_eq!(task.name(), Some("db"));
/// assert_eq!(task.to_string(), r#"task "db""#);
/// # }
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct TaskInfo {
    id: TaskId,
    name: Option<Name>,
    location: &'static Location<'static>,
}

impl TaskInfo {
    pub(crate) fn new(
        index: usize,
        name: Option<Name>,
        location: &'static Location<'static>,
    ) -> Self {
        let id = TaskId(index);
        Self { id, name, location }
    }

    pub(crate) fn shared_name(&self) -> Option<Name> {
        self.name.clone()
    }

    /// Returns the task's number within its group.
    pub fn id(&self) -> TaskId {
        self.id
    }

    /// Returns the name that the task was given with [`named`](crate::TaskGroup::named), if any.
    pub fn name(&self) -> Option<&str> {
        self.name.as_ref().map(Name::as_str)
    }

    /// Returns the place in your source code that spawned the task.
    pub fn location(&self) -> &'static Location<'static> {
        self.location
    }
}

impl fmt::Display for TaskInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "task {name:?}"),
            None => write!(f, "task {} (spawned at {})", self.id, self.location),
        }
    }
}

impl fmt::Debug for TaskInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TaskInfo")
            .field("id", &self.id.0)
            .field("name", &self.name)
            .field("location", &format_args!("{}", self.location))
            .finish()
    }
}
