/* What the node `me` does. The names are those of the Python rules. */

inline begin_epoch() {
    me.role = FOLLOWER; me.partner = NOBODY; me.goal = 0; me.elected = false; me.peer_has = 0
}

/* One transaction takes the promise to disk with everything before it. */
inline promise(higher) {
    me.promised = higher; me.disk = me.log; me.asked_by = NOBODY;
    me.vouches = !me.forgetful || !RULE(vouching);
    begin_epoch()
}

inline crash() {
    if
    :: me.elected && !HAS(me.log, me.goal) && me.log != me.disk -> SEEN(crash_in_fetch)
    :: else
    fi;
    me.log = me.disk; me.heard = 0; me.to_match = 0;
    delayed.echoes = delayed.echoes && delayed.to != n;
    begin_epoch()
}

inline lead() {
    assert(!(led & 1 << me.promised));  /* one primary in each epoch, and only once */
    led = led | 1 << me.promised;
    if :: chosen != 0 && n == B -> SEEN(failover) :: else fi;
    begin_epoch();
    me.role = PRIMARY
}

inline count_commit() {
    k = MIN(SYNCED, me.peer_has);
    if
    :: k > 0 && (AT(me.log, k) == me.promised || !RULE(own_epoch)) ->
        SEEN(commit);
        assert(COMMON(me.log, chosen) >= MIN(k, LENGTH(chosen)));  /* no commit contradicts one */
        chosen = chosen | UPTO(me.log, k);
        for (i : 1 .. k) {
            if
            :: AT(chosen_in, i) == 0 || AT(chosen_in, i) > me.promised ->
                chosen_in = chosen_in & ~PLACED(7, i) | PLACED(me.promised, i)
            :: else
            fi
        }
        skip
    :: else
    fi
}

/* A follower may apply only what a primary has committed. */
#define LEARN_COMMIT(upto) assert((upto) <= KNOWN)

/* election.latest_log. The third host's log counts too, if it was heard before the vote. */
inline consider_log() {
    if
    :: m.votes && me.partner == m.from -> me.partner = NOBODY; me.goal = 0
    :: else
    fi;
    if
    :: RULE(later_log) && m.point > MAX(me.goal, LAST(me.log)) ->
        me.partner = m.from; me.goal = m.point
    :: else
    fi;
    me.elected = m.votes;
    if
    :: me.elected && me.partner != NOBODY && node[me.partner].promised == me.promised &&
       node[me.partner].vouches ->
        node[me.partner].asked_by = n
    :: else
    fi
}

inline on_heartbeat() {
    if
    :: me.role == CANDIDATE && !me.elected && m.epoch == me.promised -> consider_log()
    :: else
    fi;
    if
    :: m.echoes && me.forgetful && !(me.heard & 1 << m.from) ->
        me.heard = me.heard | 1 << m.from; me.to_match = MAX(me.to_match, m.point)
    :: else
    fi;
    if
    :: me.role != PRIMARY && EPOCH(m.point) == EPOCH(LAST(me.log)) ->
        LEARN_COMMIT(MIN(m.committed, LENGTH(me.log)))
    :: else
    fi
}

/* replication.take, for the batch at position k. */
inline take() {
    if
    :: AT(me.log, k) != m.batch ->
        if
        :: k <= LENGTH(me.log) ->
            SEEN(cut);
            assert(!(OWED(n, k) && AGREE(me.log, chosen, k)))  /* nothing committed is cut */
        :: else
        fi;
        me.log = UPTO(me.log, k - 1) | PLACED(m.batch, k);
        if
        :: me.role != CANDIDATE && m.from == ARB && m.batch == m.epoch -> SEEN(relay)
        :: else
        fi
    :: else
    fi;
    LEARN_COMMIT(m.committed)
}

/* An Ack waits for the disk. Here it answers a repeat of the Append, once the disk has it. */
inline on_append() {
    k = SEQ(m.point) + 1;
    if :: m.epoch < me.promised -> SEEN(stale) :: else fi;
    if
    :: (m.epoch == me.promised || !RULE(old_epoch)) &&
       (me.role == FOLLOWER || me.elected && me.partner == m.from) &&
       (HAS(me.log, m.point) || !RULE(follows_on) && k <= LENGTH(me.log) + 1) ->
        take();
        if
        :: (k <= SYNCED || !RULE(sync_before_ack)) && !me.forgetful && m.from != ARB ->
            other = m.from; i = m.epoch; clear(m);
            m.kind = ACK; m.from = n; m.to = other; m.epoch = i; m.point = k
        :: else -> clear(m)
        fi
    :: else -> clear(m)
    fi
}

inline on_ack() {
    if
    :: me.role == PRIMARY && m.epoch == me.promised ->
        me.peer_has = MAX(me.peer_has, m.point); count_commit()
    :: else
    fi
}

/* Leaves the reply, if there is one, in m. */
inline receive() {
    n = m.to;
    if
    :: m.kind != ACK && m.epoch > me.promised ->
        if
        :: me.role == PRIMARY -> crash(); clear(m)  /* deposed */
        :: else ->
            promise(m.epoch);
            me.partner = (m.stands && !me.forgetful -> m.from : NOBODY)
        fi
    :: else
    fi;
    if
    :: m.kind == HEARTBEAT -> on_heartbeat(); clear(m)
    :: m.kind == APPEND -> on_append()
    :: m.kind == ACK -> on_ack(); clear(m)
    :: else
    fi;
    skip
}
