/* Commit and promotion, as in cluster/ydcluster/consensus. docs/developers/model-checking.md explains the abstractions.
 *
 * Bounds: EPOCHS (to 7), BATCHES (to 4), DELAYS (0 or 1) and DISK_LOSSES (0 or 1).
 * BROKEN names a rule to leave out, and SOUGHT an event to report as if it were an error. */

#include "logs.pml"

#define A 0
#define B 1
#define ARB 2
#define NOBODY 3

mtype = { FOLLOWER, CANDIDATE, PRIMARY, HEARTBEAT, APPEND, ACK };
mtype = { nothing, later_log, old_epoch, own_epoch, follows_on, sync_before_ack };
mtype = { forgetting, vouching };
mtype = { commit, failover, crash_in_fetch, relay, cut, stale, rejoin };

#define RULE(name) (BROKEN != name)
#define SEEN(event) assert(SOUGHT != event)

typedef Node {
    mtype role = FOLLOWER;
    byte promised;          /* on disk at once, since nothing leaves a node until it is */
    short log;
    short disk;
    byte partner = NOBODY;  /* whom a follower voted for; whose log a candidate takes */
    byte goal;              /* a candidate's: the last point of that log */
    bool elected;
    byte peer_has;          /* a primary's */
    byte asked_by = NOBODY; /* the candidate that has asked for this log in this epoch */
    bool vouches = true;    /* it was not forgetful when it promised */
    bool forgetful;
    byte heard;             /* while forgetful: a bit for each peer */
    byte to_match           /* and the latest of their logs */
}

typedef Message {
    mtype kind;
    byte from, to, epoch;
    byte point;             /* heartbeat: the last; append: the one before; ack: the seq */
    byte batch;
    byte committed;
    bool stands, votes;
    bool echoes             /* the sender has heard the forgetful receiver's present run */
}

Node node[3];
Message m, delayed;
byte disk_losses;

/* What only the checks know. */
short chosen;               /* every batch that a primary has committed */
short chosen_in;            /* for each, the earliest epoch in which one did */
byte led;                   /* a bit for each epoch that has had a primary */

byte n, other, seq;         /* the choices of one step; zero between steps */
hidden byte i, k;

#define me node[n]
#define SYNCED COMMON(me.log, me.disk)
/* The most that a node could know to be committed. */
#define KNOWN COMMON(me.log, chosen)
#define OWED(who, at) (AT(chosen, at) != 0 && AT(chosen_in, at) <= node[who].promised)
#define HOLDS(who, at) (!OWED(who, at) || AGREE(node[who].log, chosen, at))
#define COMPLETE(who) (node[who].role != PRIMARY || \
    HOLDS(who, 1) && HOLDS(who, 2) && HOLDS(who, 3) && HOLDS(who, 4))

inline copy(into, source) {
    into.kind = source.kind; into.from = source.from; into.to = source.to;
    into.epoch = source.epoch; into.point = source.point; into.batch = source.batch;
    into.committed = source.committed; into.stands = source.stands; into.votes = source.votes;
    into.echoes = source.echoes
}

inline clear(it) {
    it.kind = 0; it.from = 0; it.to = 0; it.epoch = 0; it.point = 0; it.batch = 0;
    it.committed = 0; it.stands = 0; it.votes = 0; it.echoes = 0
}

#include "node.pml"
#include "tidy.pml"

inline pick(variable) {
    if :: variable = A :: variable = B :: variable = ARB fi
}

inline address(what) {
    m.kind = what; m.from = n; m.to = other; m.epoch = me.promised; m.committed = KNOWN
}

/* Timeouts, readiness and invitations decide only when, so each of these may happen at any time. */
inline act() {
    if
    /* The servers are alike, so a may as well be the first to stand. */
    :: d_step { n != ARB && me.role == FOLLOWER && !me.forgetful && me.promised < EPOCHS &&
                (n == A || node[A].promised > 0 || disk_losses) ->
                promise(me.promised + 1); me.role = CANDIDATE }
    :: d_step { me.role == CANDIDATE && me.elected && HAS(me.log, me.goal) -> lead() }
    :: d_step { me.role == CANDIDATE -> begin_epoch() }
    :: d_step { me.role == PRIMARY && LENGTH(me.log) < BATCHES ->
                me.log = me.log | PLACED(me.promised, LENGTH(me.log) + 1) }
    :: d_step { me.disk != me.log -> me.disk = me.log; count_commit() }
    :: d_step { me.forgetful && (me.heard | 1 << n) == 7 && POINT(me.log, SYNCED) >= me.to_match ->
                me.forgetful = false; me.heard = 0; me.to_match = 0; SEEN(rejoin) }
    :: d_step { crash() }
    :: d_step { disk_losses < DISK_LOSSES && node[A].promised > 0 ->
                disk_losses++; me.disk = 0; me.promised = 0; me.asked_by = NOBODY;
                me.forgetful = RULE(forgetting); me.vouches = false; crash() }
    fi
}

#define FEEDS (me.role == PRIMARY || me.asked_by == other || \
    n == ARB && EPOCH(LAST(me.log)) == me.promised)

inline send() {
    if
    :: d_step { address(HEARTBEAT); m.point = LAST(me.log); m.stands = (me.role == CANDIDATE);
                m.votes = (me.role != CANDIDATE && me.partner == other);
                m.echoes = node[other].forgetful }
    :: FEEDS ->
        /* From any position, which covers every way of searching for the right one. */
        if
        :: seq = 1
        :: BATCHES > 1 -> seq = 2
        :: BATCHES > 2 -> seq = 3
        :: BATCHES > 3 -> seq = 4
        fi;
        if
        :: d_step { seq <= LENGTH(me.log) ->
                    address(APPEND); m.point = POINT(me.log, seq - 1); m.batch = AT(me.log, seq);
                    m.committed = MIN(m.committed, seq) }
        :: else
        fi
    fi
}

/* A message arrives now, or is kept to arrive at any later times. One never sent is one lost. */
inline carry() {
    do
    :: m.kind == 0 -> break
    :: DELAYS && m.kind != 0 -> d_step { copy(delayed, m); clear(m) }
    :: d_step { m.kind != 0 -> receive() }
    od
}

active proctype cluster() {
    do
    :: atomic {
        if
        :: pick(n); act()
        :: pick(n);
           if :: other = (n + 1) % 3 :: other = (n + 2) % 3 fi;
           send()
        :: d_step { delayed.kind != 0 -> copy(m, delayed) }
        fi;
        carry();
        d_step {
            assert(COMPLETE(A) && COMPLETE(B));  /* every later primary holds what is committed */
            tidy()
        }
    }
    od
}
