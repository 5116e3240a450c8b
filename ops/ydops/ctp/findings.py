"""What a probe has found at a front, the fence that follows from it, and both in words."""

from collections.abc import Iterator
from dataclasses import dataclass, field


@dataclass
class Findings:
    """None stands for what was not tried, and among the seconds also for "not within the wait"."""

    single_session: bool = False
    other_sessions: int = 0
    """How many of the user's sessions were not the probe's, when a second login was refused."""
    ends_after_close: float | None = None
    ends_after_silence: float | None = None
    silence_limit: float | None = None
    may_query: bool = False
    lists_own: bool = False
    lists_other: bool | None = None
    across_fronts: bool = False
    marker_is_private: bool = False
    marker_is_last: bool | None = None
    has_numbers: bool | None = None
    same_numbers: bool | None = None
    numbers_across_fronts: bool = False
    requests_per_second: int | None = None
    queue_is_carried_out: bool | None = None
    queue_outlives_fence: bool | None = None
    memo: dict[str, bool] = field(default_factory=dict)
    """Whether OrderMemo came back in reports, replays, queries and refusals."""

    @property
    def fence(self) -> str:
        """The strongest fence that was seen to work."""
        if self.ends_after_close is None:
            return "none"
        if self.single_session:
            return "none" if self.other_sessions else "single_session"
        return "query"

    @property
    def warnings(self) -> list[str]:
        """Why an order could be placed twice or be lost in a failover, even with that fence."""
        reasons = {
            "nothing shows when an old session has ended. Ask the broker to limit this user to "
            "one session": self.fence == "none",
            "the seat cannot tell when a replay is complete": not self.marker_is_last,
            "an old session's requests are carried out after the fence has let a new one "
            "trade": self.queue_outlives_fence,
        }
        return [reason for reason, holds in reasons.items() if holds]

    def lines(self) -> Iterator[str]:
        questions = {
            "Is the user limited to one session?": self._sessions(),
            "Does ReqQryUserSession show when a session has ended?": self._query(),
            "Does a refused cancel mark the end of a replay?": self._marker(),
            "Does every session see the same stream numbers?": self._numbers(),
            "Are waiting requests carried out when their session dies?": self._queue(),
            "Does OrderMemo come back?": self._memo(),
        }
        for number, (question, answer) in enumerate(questions.items(), 1):
            yield f"{number}. {question}\n   {answer}"
        yield f'\nSet fence = "{self.fence}".'
        yield from (f"A failover is not safe here: {reason}." for reason in self.warnings)

    def _sessions(self) -> str:
        if not self.single_session:
            return "No: a second login was accepted."
        if self.other_sessions:
            return "Not known: other programs have this login. Close them, and probe again."
        return f"Yes, if no other program has this login now. {self._ends()}"

    def _query(self) -> str:
        if not self.may_query:
            return "No: the front refuses the query."
        if not self.lists_own:
            return "No: the answer lacks even the session that asks."
        if self.lists_other is None:
            return "It lists the session that asks. There was no second session to try."
        where = "another front" if self.across_fronts else "the same front"
        if not self.lists_other:
            return f"No: the answer lacks a live session on {where}."
        if self.ends_after_close is None:
            return "No: a closed session stayed in the list."
        return f"Yes, as seen from {where}. {self._ends()}"

    def _ends(self) -> str:
        if self.ends_after_close is None:
            return "But a closed session did not end within the wait."
        text = f"A closed session ended after {self.ends_after_close:g} s"
        if self.silence_limit is None:
            return f"{text}."
        if self.ends_after_silence is None:
            return f"{text}, and a silent one not within {self.silence_limit:g} s."
        return f"{text}, and a silent one after {self.ends_after_silence:g} s."

    def _marker(self) -> str:
        if not self.marker_is_private:
            return "No: the refusal is not in the private stream."
        if not self.marker_is_last:
            return "No: the refusal overtook earlier reports."
        return "Yes. Ask the broker whether it minds one such cancel at each login."

    def _numbers(self) -> str:
        if self.has_numbers is None:
            return "Not known: the private stream is empty."
        if not self.has_numbers:
            return "No: this counter gives no numbers."
        where = "two fronts" if self.numbers_across_fronts else "one front"
        return f"Yes, on {where}." if self.same_numbers else f"No: they differ on {where}."

    def _queue(self) -> str:
        if self.requests_per_second is None:
            return "Not tried. Give --burst."
        if self.queue_is_carried_out is None:
            return (
                "Not tried: it needs the refusals of question 3, and a limit of a few requests a "
                f"second. The front gives {self.requests_per_second}."
            )
        if not self.queue_is_carried_out:
            return "No: they were dropped."
        return (
            f"Yes, {'even after' if self.queue_outlives_fence else 'before'} the next replay ends."
        )

    def _memo(self) -> str:
        if not self.memo:
            return "Not tried. Give --order INSTRUMENT."
        answers = (f"in {place} {'yes' if its else 'no'}" for place, its in self.memo.items())
        return f"{', '.join(answers).capitalize()}."
