use super::*;
use crate::Ctx;

#[test]
fn a_child_or_a_token_made_during_a_cancel_is_cancelled() {
    model(3, || {
        let parent = Ctx::new();
        let same = parent.clone();
        let cancelling = thread(move || same.cancel_with("stop"));
        let child = parent.child();
        let token = child.token().clone();
        cancelling.join().unwrap();
        assert!(token.is_cancelled());
        assert_eq!(child.cause().unwrap().reason(), Some("stop"));
    });
}

#[test]
fn two_cancels_agree_on_the_cause_and_each_returns_with_all_told() {
    model(3, || {
        let parent = Ctx::new();
        let child = parent.child();
        let [first, second] = ["a", "b"].map(|reason| {
            let (parent, token) = (parent.clone(), child.token().clone());
            move || {
                parent.cancel_with(reason);
                assert!(token.is_cancelled());
            }
        });
        let other = thread(first);
        second();
        other.join().unwrap();
        assert_eq!(parent.cause(), child.cause());
    });
}

#[test]
fn a_waiter_hears_of_a_cancel_through_a_token() {
    model(3, || {
        let parent = Ctx::new();
        let (token, child) = (parent.token().clone(), parent.child());
        thread(move || token.cancel());
        block_on(child.cancelled());
        assert!(parent.is_cancelled());
    });
}
