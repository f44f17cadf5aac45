//! How an in-place call shares its time between running work and new work.
//!
//! A round gives a turn to each task that was woken before it began, and then to the input. It goes
//! on over several polls of the call if tokio's budget runs out, so neither can starve the other.

/// The most turns that a round fills up to by starting more tasks than have ended in it.
const TURNS: usize = 128;

#[derive(Default)]
pub(super) struct Round {
    pub(super) is_open: bool,
    running_at_start: usize,
    turns: usize,
    any_ended: bool,
    /// How many rounds in a row, up to this one, have ended no task.
    idle_rounds: u32,
    /// The input has been asked once. It gets a second chance if the budget ran out that time.
    pub(super) input_was_asked: bool,
    /// Set while a scope's body waits for its turn: its slot, and how many tasks are to start first.
    pub(super) before_body: Option<(usize, usize)>,
}

impl Round {
    pub(super) fn next(&self, running: usize) -> Self {
        Self {
            idle_rounds: if self.any_ended {
                0
            } else {
                self.idle_rounds.saturating_add(1)
            },
            is_open: true,
            running_at_start: running,
            ..Self::default()
        }
    }

    #[inline]
    pub(super) fn count_turn(&mut self, has_ended: bool) {
        self.turns += 1;
        self.any_ended |= has_ended;
    }

    /// How many tasks may be running after the input's turn. A call that is busy with woken tasks
    /// only replaces those that end. If none does, they may be waiting for one that is yet to
    /// start, so it starts one more, and one more again for each further round like that.
    pub(super) fn most_running(&self) -> usize {
        let more = TURNS.saturating_sub(self.turns);
        let least = if self.any_ended {
            0
        } else {
            TURNS.min(1 + self.idle_rounds as usize)
        };
        self.running_at_start + more.max(least)
    }
}
