/* Forgets what can have no further effect, so that states which differ only in that are one. */

#define AWAITS_VOTE(who, when) \
    (node[who].role == CANDIDATE && !node[who].elected && node[who].promised == (when))

inline tidy_node() {
    if
    :: me.peer_has <= SYNCED -> me.peer_has = 0  /* already counted */
    :: else
    fi;
    if
    :: me.role == FOLLOWER && me.partner != NOBODY && !AWAITS_VOTE(me.partner, me.promised) ->
        me.partner = NOBODY
    :: else
    fi;
    if
    :: me.asked_by != NOBODY && node[me.asked_by].promised > me.promised -> me.asked_by = NOBODY
    :: else
    fi;
    /* A standby shows nobody what is not on its disk: to lose that is never to have had it. */
    if
    :: n != ARB && me.role == FOLLOWER -> me.disk = me.log
    :: else
    fi
}

/* `me` is the receiver. Its promise can fall only with the loss of its disk. */
inline tidy_delayed() {
    if
    :: delayed.kind == HEARTBEAT ->
        delayed.committed = 0;
        delayed.point = (n == ARB && !delayed.echoes -> 0 : delayed.point)
    :: else
    fi;
    if
    :: delayed.kind == ACK && !(me.role == PRIMARY && me.promised == delayed.epoch) ||
       disk_losses == DISK_LOSSES && !delayed.echoes &&
       (delayed.epoch < me.promised ||
        delayed.kind == HEARTBEAT && delayed.epoch == me.promised && !AWAITS_VOTE(n, me.promised)) ->
        clear(delayed)
    :: else
    fi
}

inline tidy() {
    for (n : A .. ARB) {
        tidy_node()
    }
    n = delayed.to;
    tidy_delayed();
    n = 0; other = 0; seq = 0
}
