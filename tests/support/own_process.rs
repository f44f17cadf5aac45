//! For a test that may abort, or that needs the process's heap, panic hook or environment.

use std::process::Command;
use std::{env, thread};

/// Runs the calling test again, alone in a new process, and there calls `test`.
pub(crate) fn in_its_own_process(test: impl FnOnce()) {
    in_its_own_process_with(&[], test);
}

/// The same, with these environment variables.
pub(crate) fn in_its_own_process_with(variables: &[(&str, &str)], test: impl FnOnce()) {
    const IS_CHILD: &str = "TASKGROUP_TEST_IS_CHILD";
    const PASSED: &str = "the child's test passed";
    if env::var_os(IS_CHILD).is_some() {
        test();
        return println!("{PASSED}");
    }
    // The test harness names each test's thread after it.
    let name = thread::current().name().unwrap().to_owned();
    let child = Command::new(env::current_exe().unwrap())
        .args([&name, "--exact", "--nocapture"])
        .env(IS_CHILD, "1")
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let [stdout, stderr] = [&child.stdout, &child.stderr].map(|out| String::from_utf8_lossy(out));
    let passed = child.status.success() && stdout.contains(PASSED);
    assert!(passed, "{}\n{stdout}\n{stderr}", child.status);
}
