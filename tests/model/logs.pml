/* A log is one integer, with three bits for each batch: its epoch, or 0 beyond the end.
 * An epoch has one primary, which never cuts, so an epoch and a position identify a batch. */

#define UPTO(log, seq)   ((log) & ((1 << 3 * (seq)) - 1))
#define AT(log, seq)     ((((log) << 3) >> 3 * (seq)) & 7)
#define PLACED(epoch, seq) ((epoch) << 3 * ((seq) - 1))
#define LENGTH(log)      (((log) > 0) + ((log) > 7) + ((log) > 63) + ((log) > 511))

#define AGREE(x, y, seq) (AT(x, seq) != 0 && UPTO(x, seq) == UPTO(y, seq))
#define COMMON(x, y)     (AGREE(x, y, 1) + AGREE(x, y, 2) + AGREE(x, y, 3) + AGREE(x, y, 4))

/* Points compare as (epoch, sequence number) does. */
#define POINT(log, seq)  (AT(log, seq) * 8 + (seq))
#define EPOCH(point)     ((point) / 8)
#define SEQ(point)       ((point) % 8)
#define LAST(log)        POINT(log, LENGTH(log))
#define HAS(log, point)  (POINT(log, SEQ(point)) == (point))

#define MIN(x, y)        ((x) < (y) -> (x) : (y))
#define MAX(x, y)        ((x) > (y) -> (x) : (y))
