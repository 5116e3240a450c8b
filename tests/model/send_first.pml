/* Send-first, as in ydserver/trading/recovery.py and ydserver/seats. See docs/developers/model-checking.md.
 *
 * Bounds: REQUESTS (to 4), of which a client makes EACH; AHEAD, for MOST_AHEAD (to 3); FAILOVERS
 * (to 2); DROPS of the seat's link; and DEPOSITS (0 or 1).
 * BROKEN names a rule to leave out, and SOUGHT an event to report as if it were an error. */

#define RECORDS 14
#define ORDERS 8

mtype = { ENTERED, RECOVERED, REFUSED, REPORT, NEVER_PLACED, SKIPPED, DEPOSIT };
mtype = { DOWN, REPLAYING, CONFIRMING, OPEN };
mtype = { nothing, tags, shut_out, barrier, read_first, hold_back, most_ahead, step_over };
mtype = { doubtful_wait, overtaken, not_behind };
mtype = { second_recovery, late_arrival, lost_request, refusal_in_doubt };

#define RULE(name) (BROKEN != name)
#define SEEN(event) assert(SOUGHT != event)
#define BIT(n) (1 << (n))

/* A request's identity is a number: a client's are next to each other, in the order of its calls. */
#define MINE(request) ((BIT(EACH) - 1) << ((request) / EACH * EACH))
#define EARLIER(request) (MINE(request) & (BIT(request) - 1))
#define LATER(request) (MINE(request) & ~(BIT((request) + 1) - 1))

typedef Record {
    mtype kind;
    byte request, id;       /* `id` is the local ID */
    bool funded             /* the decision saw the deposit */
}

typedef Order {
    byte request, id;
    bool funded, tagged
}

Record flow[RECORDS];
byte length, committed;

/* What `apply` makes of the flow. Sets are bits: of requests, places in the flow, or local IDs. */
byte decided, rejected, last_id, last_accepted, last_answered, reports;
short waiting, ids;
bool funds;

/* What only the present primary knows. */
mtype stage = OPEN;
byte logon_at;
short unsent;               /* places of orders that are known not to be at the exchange */
bool in_doubt, has_skipped;

/* All that has left for the exchange. The first `arrived` are there, and the rest on their way. */
Order sent[ORDERS];
byte left, arrived;

byte asked;                 /* requests that have ever left their client */
byte placed;                /* requests that have reached the exchange */
byte failovers, drops, deposits;

byte r;                     /* the choice of one step; zero between steps */
hidden byte i, at, first, is_clear;

/* The invariants, by the names under which spin reports them. */
hidden byte at_most_once, in_order, decided_once, own_identity, unique_id, grounded;
hidden byte true_rejection;
#define CHECK(name, condition) name = (condition); assert(name)

inline find_waiting(local_id) {
    at = RECORDS;
    for (i : 0 .. RECORDS - 1) {
        if :: waiting & BIT(i) && flow[i].id == local_id -> at = i :: else fi
    }
}

inline apply(place) {
    if
    :: flow[place].kind == ENTERED || flow[place].kind == RECOVERED || flow[place].kind == REFUSED ->
        CHECK(decided_once, !(decided & BIT(flow[place].request)));
        if
        :: flow[place].kind == RECOVERED && EARLIER(flow[place].request) & ~decided &&
           RULE(overtaken) ->
            SEEN(lost_request);
            rejected = rejected | EARLIER(flow[place].request) & ~decided;
            decided = decided | rejected
        :: else
        fi;
        decided = decided | BIT(flow[place].request);
        CHECK(unique_id, !(ids & BIT(flow[place].id)));
        ids = ids | BIT(flow[place].id);
        last_id = (flow[place].id > last_id -> flow[place].id : last_id);
        if
        :: flow[place].kind == REFUSED -> rejected = rejected | BIT(flow[place].request)
        :: else -> waiting = waiting | BIT(place); last_accepted = flow[place].id
        fi
    :: flow[place].kind == REPORT || flow[place].kind == NEVER_PLACED ->
        find_waiting(flow[place].id);
        reports = reports + (flow[place].kind == REPORT);
        if
        :: flow[place].kind == NEVER_PLACED -> rejected = rejected | BIT(flow[at].request)
        :: else
        fi;
        waiting = waiting & ~BIT(at);
        last_answered = (flow[place].id > last_answered -> flow[place].id : last_answered)
    :: flow[place].kind == SKIPPED -> last_id = flow[place].id
    :: flow[place].kind == DEPOSIT -> funds = true
    fi
}

inline record(what, whose, local_id) {
    flow[length].kind = what; flow[length].request = whose; flow[length].id = local_id;
    flow[length].funded = (what == ENTERED && funds);
    apply(length);
    length++
}

/* The new primary has what was committed, and any part of the rest: cluster.pml shows that. */
inline fail_over(kept) {
    decided = 0; rejected = 0; last_id = 0; last_accepted = 0; last_answered = 0;
    reports = 0; waiting = 0; ids = 0; funds = false;
    for (first : 0 .. RECORDS - 1) {
        if
        :: first < kept -> apply(first)
        :: else -> flow[first].kind = 0; flow[first].request = 0; flow[first].id = 0;
                   flow[first].funded = false
        fi
    }
    length = kept; committed = kept;
    stage = DOWN; logon_at = 0; unsent = 0; in_doubt = true; has_skipped = false;
    failovers++
}

/* Flow.may_send, for the first order that waits to leave. */
inline look_at_queue() {
    first = 0;
    do :: unsent & BIT(first) -> break :: else -> first++ od;
    is_clear = (first < committed + AHEAD || !RULE(most_ahead));
    for (i : committed .. first) {
        is_clear = is_clear &&
            (flow[i].kind == ENTERED || flow[i].kind == REPORT || !RULE(hold_back))
    }
}

inline send_or_expire(is_fresh) {
    look_at_queue();
    if
    :: is_fresh && is_clear && (flow[first].id > last_answered || !RULE(not_behind)) ->
        sent[left].request = flow[first].request; sent[left].id = flow[first].id;
        sent[left].funded = flow[first].funded;
        sent[left].tagged = (first >= committed && RULE(tags));
        left++;
        unsent = unsent & ~BIT(first)
    :: !is_fresh && (is_clear || stage != OPEN) ->
        record(NEVER_PLACED, 0, flow[first].id);
        unsent = unsent & ~BIT(first)
    :: else
    fi
}

inline arrive() {
    CHECK(at_most_once, !(placed & BIT(sent[arrived].request)));
    CHECK(in_order, !(placed & LATER(sent[arrived].request)));
    if :: stage == DOWN && in_doubt -> SEEN(late_arrival) :: else fi;
    placed = placed | BIT(sent[arrived].request);
    arrived++
}

/* decide_report: a tagged order that the flow lacks is entered first, and booked at the next go. */
inline read_report() {
    find_waiting(sent[reports].id);
    if
    :: at == RECORDS && sent[reports].tagged && sent[reports].id > last_accepted ->
        CHECK(grounded, funds || !sent[reports].funded);
        record(RECOVERED, sent[reports].request, sent[reports].id);
        if :: failovers > 1 -> SEEN(second_recovery) :: else fi
    :: else ->
        CHECK(own_identity, at < RECORDS && flow[at].request == sent[reports].request);
        record(REPORT, 0, sent[reports].id)
    fi
}

inline log_on() {
    do
    :: left > arrived && RULE(shut_out) ->
        left--;
        sent[left].request = 0; sent[left].id = 0; sent[left].funded = 0; sent[left].tagged = 0
    :: else -> break
    od;
    stage = REPLAYING; logon_at = length
}

#define IS_RECOVERING (in_doubt && !has_skipped)
#define IS_LET_IN ((!IS_RECOVERING || !RULE(read_first)) && \
    (!in_doubt || !(asked & MINE(r) & ~decided) || !RULE(doubtful_wait)))
#define IS_NEXT (IS_LET_IN && !(decided & BIT(r)) && !(EARLIER(r) & ~decided))

inline serve_client() {
    if
    :: d_step { IS_NEXT && !(in_doubt && has_skipped) ->
                asked = asked | BIT(r); unsent = unsent | BIT(length);
                record(ENTERED, r, last_id + 1) }
    /* By a check, or because the seat is out of reach. */
    :: d_step { IS_NEXT ->
                asked = asked | BIT(r); record(REFUSED, r, last_id + 1);
                if :: in_doubt -> SEEN(refusal_in_doubt) :: else fi }
    :: skip
    fi
}

active proctype primary() {
    do
    :: atomic {
        if
        :: select(r : 0 .. REQUESTS - 1); serve_client()
        :: d_step { deposits < DEPOSITS && !IS_RECOVERING -> deposits++; record(DEPOSIT, 0, 0) }
        :: d_step { committed < length -> committed++ }
        :: d_step { unsent && stage == OPEN -> send_or_expire(true) }
        :: d_step { unsent -> send_or_expire(false) }
        :: d_step { arrived < left -> arrive() }
        :: d_step { stage != DOWN && reports < arrived -> read_report() }
        :: d_step { stage == DOWN -> log_on() }
        :: d_step { stage == REPLAYING && (reports == arrived || !RULE(barrier)) ->
                    stage = CONFIRMING; in_doubt = false; has_skipped = false }
        :: d_step { stage == CONFIRMING && committed >= logon_at ->
                    stage = OPEN; logon_at = 0; unsent = waiting }
        :: d_step { IS_RECOVERING ->
                    has_skipped = true; record(SKIPPED, 0, last_id + RULE(step_over) * AHEAD) }
        :: d_step { stage != DOWN && drops < DROPS -> drops++; stage = DOWN; logon_at = 0 }
        :: failovers < FAILOVERS -> select(r : committed .. length); skip; d_step { fail_over(r) }
        fi;
        d_step {
            r = 0;
            CHECK(true_rejection, !(placed & rejected))
        }
    }
    od
}
