/* A replacement for one of CTP's libraries. It knows no struct: it passes each call as bytes to a
 * Python process (host.py), and makes that process's callbacks on a thread of its own.
 *
 * To C++, an object is a pointer to a table of functions that take the object first. On 64-bit
 * Linux, pointers and integers are passed alike, so one signature serves for every call.
 *
 * build.py writes table.h, which defines VERSION, COMMAND, the names of the exported symbols,
 * and CALLS(X), which is X(slot, kind, size of the struct) for each function. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "table.h"

_Static_assert(sizeof(void *) == 8, "ydCTP needs a 64-bit system");

enum {
    MAX_SETUP = 16384,  /* bytes of the calls that come before Init */
    MAX_STRUCT = 8192,  /* more than any of CTP's structs */
    MAX_NAME = 80,      /* characters of an instrument's ID */
    STUCK_SECONDS = 10, /* a process that takes no request for so long is replaced */
    EXIT_MILLISECONDS = 3000,
    READ_FAILED = 0x1001, /* CTP's reason for a disconnection */
    HOST_SOCKET = 3,
};

/* What a call does. */
enum Kind {
    RELEASE, INIT, JOIN, GET_TRADING_DAY, GET_FRONT_INFO, REGISTER_SPI, IGNORED,
    SETUP_TEXT, SETUP_NUMBERS, REQUEST, QUERY, NAMES,
};

/* What a message from Python asks for. host.py has the same list and the same two headers. */
enum Action {
    CONNECTED, DISCONNECTED, CALL_NUMBER, CALL_STRUCTS, CALL_ERROR,
    SET_TRADING_DAY, SET_FRONT_INFO, LIMIT_QUERIES, END_QUERY,
};
enum { FLOW_PATH = -1, START = -2 }; /* in place of a slot */
typedef struct { int32_t slot, number, connection, size; } Call;
typedef struct { int32_t action, slot, number, is_last, size, error_size; } Message;

typedef intptr_t (*Function)(void *self, intptr_t, intptr_t, intptr_t, intptr_t);

/* It is never freed, so that a call after Release, or a Join during it, is harmless. */
typedef struct {
    const void *functions;
    Function **_Atomic spi;
    _Atomic pid_t owner; /* the process that called Init; a fork of it has no thread of ours */
    pthread_t thread;
    atomic_bool is_released, is_connected, limits_queries, is_querying;
    atomic_int connection; /* counts OnFrontConnected, so that Python can drop a stale request */
    char trading_day[16], front_info[512];

    pthread_mutex_t lock; /* for sending, and for what follows */
    pthread_cond_t ended;
    bool has_ended;
    int socket;
    char *setup; /* kept, to be sent again to a new process */
    size_t setup_size;
} Api;

static atomic_bool is_exiting;

static void note_exit(void) { is_exiting = true; }

/* ---- From the program to Python. The caller holds the lock. ---- */

static bool send_all(Api *api, const void *bytes, size_t size) {
    while (size > 0) {
        ssize_t sent = send(api->socket, bytes, size, MSG_NOSIGNAL);
        if (sent < 0 && errno == EINTR) continue;
        if (sent < 0) {
            shutdown(api->socket, SHUT_RDWR); /* the thread then reports the disconnection */
            return false;
        }
        bytes = (const char *)bytes + sent;
        size -= sent;
    }
    return true;
}

static bool send_call(Api *api, int slot, int number, const void *bytes, size_t size) {
    struct { Call header; char body[MAX_STRUCT]; } call;
    call.header = (Call){slot, number, api->connection, size};
    if (size > 0) memcpy(call.body, bytes, size);
    return send_all(api, &call, sizeof(Call) + size);
}

/* Sends as many IDs in each call as fit, each with its NUL. */
static bool send_names(Api *api, int slot, char **names, int count) {
    char body[MAX_STRUCT];
    size_t size = 0;
    for (int i = 0; names && i < count; i++) {
        if (size + MAX_NAME + 1 > sizeof body) {
            if (!send_call(api, slot, 0, body, size)) return false;
            size = 0;
        }
        size += sprintf(body + size, "%.*s", MAX_NAME, names[i] ? names[i] : "") + 1;
    }
    return send_call(api, slot, 0, body, size);
}

static int request(Api *api, int slot, enum Kind kind, size_t size, void *pointer, int number) {
    if (!api->is_connected || api->is_released) return -1;
    if (kind == NAMES) return send_names(api, slot, pointer, number) ? 0 : -1;
    if (kind == QUERY && api->limits_queries && atomic_exchange(&api->is_querying, true)) return -2;
    return send_call(api, slot, number, pointer, pointer ? size : 0) ? 0 : -1;
}

static void add_setup(Api *api, int slot, int number, const void *bytes, size_t size) {
    Call header = {slot, number, 0, size};
    size_t total = sizeof header + size;
    char *setup = NULL;
    if (api->setup_size + total <= MAX_SETUP) setup = realloc(api->setup, api->setup_size + total);
    if (!setup) {
        fprintf(stderr, "ydCTP: over %d bytes of addresses and paths; one is ignored\n", MAX_SETUP);
        return;
    }
    api->setup = setup;
    setup += api->setup_size;
    api->setup_size += total;
    memcpy(setup, &header, sizeof header);
    memcpy(setup + sizeof header, bytes, size);
    if (api->socket >= 0) send_all(api, setup, total);
}

/* ---- From Python to the program, on our thread. ---- */

static void call_back(Api *api, int slot, intptr_t a, intptr_t b, intptr_t c, intptr_t d) {
    Function **spi = api->spi;
    if (spi && !api->is_released && !is_exiting) (*spi)[slot](spi, a, b, c, d);
}

static void set_connected(Api *api, bool is_connected, int reason) {
    api->connection += is_connected;
    api->is_querying = false;
    api->is_connected = is_connected;
    call_back(api, is_connected ? 0 : 1, reason, 0, 0, 0); /* the same slots in every version */
}

static void act(Api *api, const Message *m, char *body, char *error_body) {
    intptr_t data = m->size ? (intptr_t)body : 0, error = m->error_size ? (intptr_t)error_body : 0;
    switch ((enum Action)m->action) {
    case CONNECTED: set_connected(api, true, 0); break;
    case DISCONNECTED: set_connected(api, false, m->number); break;
    case CALL_NUMBER: call_back(api, m->slot, m->number, 0, 0, 0); break;
    case CALL_STRUCTS: call_back(api, m->slot, data, error, m->number, m->is_last); break;
    case CALL_ERROR: call_back(api, m->slot, error, m->number, m->is_last, 0); break;
    case SET_TRADING_DAY: memcpy(api->trading_day, body, sizeof api->trading_day); break;
    case SET_FRONT_INFO: memcpy(api->front_info, body, sizeof api->front_info); break;
    case LIMIT_QUERIES: api->limits_queries = true; break;
    case END_QUERY: api->is_querying = false; break;
    }
}

/* Not fread, whose lock would stop the program's fflush(NULL) for as long as we wait. */
static bool receive(int socket, void *bytes, size_t size) {
    if (size > MAX_STRUCT) return false;
    while (size > 0) {
        ssize_t received = recv(socket, bytes, size, 0);
        if (received < 0 && errno == EINTR) continue;
        if (received <= 0) return false;
        bytes = (char *)bytes + received;
        size -= received;
    }
    return true;
}

static void receive_messages(Api *api, int socket) {
    Message m;
    _Alignas(double) char body[MAX_STRUCT], error[MAX_STRUCT];
    while (!api->is_released && receive(socket, &m, sizeof m) && receive(socket, body, m.size) &&
           receive(socket, error, m.error_size))
        act(api, &m, body, error);
}

/* ---- The Python process. ---- */

/* It gets a process group of its own, so that Ctrl-C leaves the program time to cancel orders. */
static pid_t spawn(int socket) {
    char *command[] = {COMMAND, NULL};
    posix_spawn_file_actions_t files;
    posix_spawnattr_t attributes;
    sigset_t no_signals;
    pid_t pid;
    sigemptyset(&no_signals);
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_adddup2(&files, socket, HOST_SOCKET);
    posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &no_signals);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP | POSIX_SPAWN_SETSIGMASK);
    int error = posix_spawn(&pid, command[0], &files, &attributes, command, environ);
    posix_spawn_file_actions_destroy(&files);
    posix_spawnattr_destroy(&attributes);
    if (error) fprintf(stderr, "ydCTP: cannot start Python: %s\n", strerror(error));
    return error ? -1 : pid;
}

static void sleep_a_millisecond(void) { nanosleep(&(struct timespec){.tv_nsec = 1000000}, NULL); }

static void reap(pid_t pid) {
    for (int waited = 0; waitpid(pid, NULL, WNOHANG) == 0; waited++) {
        if (waited == EXIT_MILLISECONDS) kill(pid, SIGKILL);
        sleep_a_millisecond();
    }
}

/* Tells a new process what was said before Init, and makes its callbacks until either side ends. */
static void converse(Api *api, int socket, int restarts) {
    struct timeval timeout = {.tv_sec = STUCK_SECONDS};
    pid_t owner = api->owner;
    setsockopt(socket, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout);
    pthread_mutex_lock(&api->lock);
    api->socket = socket;
    api->connection = 0;
    send_all(api, api->setup, api->setup_size);
    send_call(api, START, restarts, &owner, sizeof owner);
    pthread_mutex_unlock(&api->lock);

    receive_messages(api, socket);

    api->is_connected = false;
    shutdown(socket, SHUT_RDWR);
    pthread_mutex_lock(&api->lock);
    api->socket = -1;
    pthread_mutex_unlock(&api->lock);
}

static void run_process(Api *api, int restarts) {
    int ends[2];
    pid_t pid = -1;
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) == 0) {
        pid = spawn(ends[1]);
        close(ends[1]);
        if (pid > 0) converse(api, ends[0], restarts);
        close(ends[0]);
    }
    if (!api->is_released) fprintf(stderr, "ydCTP: its Python process is gone; starting another\n");
    set_connected(api, false, READ_FAILED);
    if (pid > 0) reap(pid);
}

static void end(Api *api) {
    pthread_mutex_lock(&api->lock);
    api->has_ended = true;
    pthread_cond_broadcast(&api->ended);
    pthread_mutex_unlock(&api->lock);
}

static void *run(void *object) {
    Api *api = object;
    for (int restarts = 0; !api->is_released; restarts++) {
        run_process(api, restarts);
        for (int waited = 0; waited < 1000 && !api->is_released; waited++) sleep_a_millisecond();
    }
    end(api);
    return NULL;
}

/* ---- The function table. The caller holds the lock. ---- */

static void init(Api *api) {
    if (api->owner || api->is_released) return;
    api->owner = getpid();
    atexit(note_exit); /* the program's callback object may be destroyed from then on */
    int error = pthread_create(&api->thread, NULL, run, api);
    if (error) {
        fprintf(stderr, "ydCTP: cannot start a thread: %s\n", strerror(error));
        api->owner = 0;
    } else {
        pthread_detach(api->thread);
    }
}

static void join(Api *api) {
    if (api->owner && pthread_equal(pthread_self(), api->thread)) return; /* inside a callback */
    while (!api->has_ended) pthread_cond_wait(&api->ended, &api->lock);
}

static void release(Api *api) {
    api->is_released = true;
    if (api->socket >= 0) shutdown(api->socket, SHUT_RDWR);
    if (!api->owner) {
        api->has_ended = true;
        pthread_cond_broadcast(&api->ended);
    }
    join(api);
}

static intptr_t dispatch(Api *api, int slot, enum Kind kind, size_t size, void *first, int second) {
    if (kind == GET_TRADING_DAY) return (intptr_t)api->trading_day;
    if (api->owner && api->owner != getpid()) return -1;
    intptr_t result = 0;
    pthread_mutex_lock(&api->lock);
    switch (kind) {
    case RELEASE: release(api); break;
    case INIT: init(api); break;
    case JOIN: join(api); break;
    case GET_FRONT_INFO: if (first) memcpy(first, api->front_info, size); break;
    case REGISTER_SPI: api->spi = first; break;
    case SETUP_TEXT: if (first) add_setup(api, slot, 0, first, strlen(first)); break;
    case SETUP_NUMBERS: add_setup(api, slot, (intptr_t)first, &second, sizeof second); break;
    case REQUEST: case QUERY:
    case NAMES: result = request(api, slot, kind, size, first, second); break;
    case GET_TRADING_DAY: case IGNORED: break;
    }
    pthread_mutex_unlock(&api->lock);
    return result;
}

#define DEFINE(slot, kind, size) \
    static intptr_t call_##slot(Api *api, void *first, int second) { \
        return dispatch(api, slot, kind, size, first, second); \
    }
#define LIST(slot, kind, size) call_##slot,
CALLS(DEFINE)
/* Before a table come the object's offset and its type, which is read only by dynamic_cast. */
static const void *const table[] = {NULL, NULL, CALLS(LIST)};

/* ---- What a program imports. ---- */

const char *get_version(void) __asm__(GET_VERSION_SYMBOL);
const char *get_version(void) { return VERSION; }

Api *create(const char *flow_path) __asm__(CREATE_SYMBOL);
Api *create(const char *flow_path) {
    Api *api = calloc(1, sizeof *api);
    if (!api) return NULL;
    api->functions = table + 2;
    api->socket = -1;
    pthread_mutex_init(&api->lock, NULL);
    pthread_cond_init(&api->ended, NULL);
    if (flow_path) add_setup(api, FLOW_PATH, 0, flow_path, strlen(flow_path));
    return api;
}

/* Without this, a program of another version would go on to the vendor's library unnoticed. */
void create_other(void) __asm__(OTHER_CREATE_SYMBOL);
void create_other(void) {
    fprintf(stderr, "ydCTP: this library is %s, and the program was built for another version of "
                    "CTP. Run ydctl ctp build again, with that version as --abi.\n", VERSION);
    exit(EXIT_FAILURE);
}
