/* The model's end of pda's in-memory coupling; pda.h describes the calls.
 *
 * All geometry is worked out by pda. It sends each model rank, for each of its own ranks, the runs of memory
 * that the two exchange, so this file only copies runs and obeys orders. */
#ifndef _POSIX_C_SOURCE
#define _POSIX_C_SOURCE 200809L
#endif
#include "pda.h"

#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

/* These mirror pda/parallel/model_link.py. The hello must never change, so that any two versions can tell
 * that they differ. */
#define PROTOCOL 1
enum tag { HELLO = 7301, WELCOME, CATALOG, ORDER, RUNS, VALUES };
enum order { PLAN = 1, LOAD, ADVANCE, END, QUIT };
enum { NAME_BYTES = 64, MOST_DIMS = 7, MESSAGE_BYTES = 1 << 28, WELCOME_SECONDS = 120 };

typedef struct {
  char name[NAME_BYTES];
  int64_t bytes, ndim, shape[MOST_DIMS], first[MOST_DIMS], halo[MOST_DIMS];
} Field;

typedef struct {
  int64_t field, offset, length;
} Run;

/* What passes one way between this rank and one of pda's. */
typedef struct {
  Run *runs;
  int64_t count, bytes;
} Route;

typedef struct {
  int rank;
  Route in, out;
  char *buffer;
} Peer;

static struct {
  enum { UNSTARTED, STARTED, RUNNING, ENDED, FINISHED } phase;
  int owns_mpi, rank, member, field_count, peer_count, request_count;
  int64_t step, steps_left, value_bytes;
  Field *fields;
  char **data;
  Peer *peers;
  MPI_Request *requests;
} pda;

static void pause_for(double seconds) {
  struct timespec span = {(time_t)seconds, (long)(1e9 * (seconds - (double)(time_t)seconds))};
  nanosleep(&span, NULL);
}

/* Later ranks wait their turn, so that a fault that all share is told once. */
static void fail(const char *format, ...) {
  int started, over;
  char text[512];
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(text, sizeof text, format, arguments);
  va_end(arguments);
  pause_for(pda.rank ? 2 + 0.3 * (pda.rank < 10 ? pda.rank : 10) : 0);
  fprintf(stderr, "pda: model rank %d: %s\n", pda.rank, text);
  fflush(NULL);
  pda.phase = FINISHED;
  MPI_Initialized(&started);
  MPI_Finalized(&over);
  pause_for(0.1); /* launchers drop output that is still on its way */
  if (started && !over) MPI_Abort(MPI_COMM_WORLD, 1);
  _Exit(1);
}

static void *resize(void *memory, size_t bytes) {
  memory = realloc(memory, bytes ? bytes : 1);
  if (!memory) fail("out of memory");
  return memory;
}

/* Begin to send or receive a message of any length. */
static void post(int sending, void *data, int64_t bytes, int rank, enum tag tag) {
  for (int64_t done = 0; done < bytes; done += MESSAGE_BYTES) {
    int count = bytes - done < MESSAGE_BYTES ? (int)(bytes - done) : MESSAGE_BYTES;
    pda.requests = resize(pda.requests, sizeof(MPI_Request) * (size_t)++pda.request_count);
    MPI_Request *request = &pda.requests[pda.request_count - 1];
    if (sending)
      MPI_Isend((char *)data + done, count, MPI_BYTE, rank, tag, MPI_COMM_WORLD, request);
    else
      MPI_Irecv((char *)data + done, count, MPI_BYTE, rank, tag, MPI_COMM_WORLD, request);
  }
}

/* Complete what was posted. An `idle` wait sleeps, to leave the core to the analysis. */
static void complete(int idle, double most_seconds) {
  double began = MPI_Wtime();
  for (int index = 0; index < pda.request_count;) {
    int done;
    MPI_Test(&pda.requests[index], &done, MPI_STATUS_IGNORE);
    double waited = MPI_Wtime() - began;
    if (done)
      index++;
    else if (most_seconds > 0 && waited > most_seconds)
      fail("pda did not answer within %g s; it needs `pda run` with [model] in_memory = true", most_seconds);
    else if (idle && waited > 1e-3)
      pause_for(waited < 0.1 ? waited / 100 : 1e-3);
    else
      sched_yield();
  }
  pda.request_count = 0;
}

static void copy(void *to, int64_t to_bytes, const void *from, int64_t from_bytes, int64_t count) {
  if (to_bytes == from_bytes)
    memcpy(to, from, (size_t)(count * to_bytes));
  else if (to_bytes == PDA_DOUBLE)
    for (int64_t i = 0; i < count; i++) ((double *)to)[i] = ((const float *)from)[i];
  else
    for (int64_t i = 0; i < count; i++) ((float *)to)[i] = (float)((const double *)from)[i];
}

static void follow(const Route *route, char *buffer, int outward) {
  for (const Run *run = route->runs; run < route->runs + route->count; run++) {
    int64_t bytes = pda.fields[run->field].bytes;
    char *place = pda.data[run->field] + run->offset * bytes;
    if (outward)
      copy(buffer, pda.value_bytes, place, bytes, run->length);
    else
      copy(place, bytes, buffer, pda.value_bytes, run->length);
    buffer += run->length * pda.value_bytes;
  }
}

static void receive_route(Route *route, int rank) {
  post(0, &route->count, sizeof route->count, rank, RUNS);
  complete(1, 0);
  route->runs = resize(route->runs, sizeof(Run) * (size_t)route->count);
  post(0, route->runs, (int64_t)sizeof(Run) * route->count, rank, RUNS);
  complete(0, 0);
  route->bytes = 0;
  for (int64_t i = 0; i < route->count; i++) route->bytes += route->runs[i].length * pda.value_bytes;
}

static void receive_plan(int64_t value_bytes) {
  pda.value_bytes = value_bytes;
  for (Peer *peer = pda.peers; peer < pda.peers + pda.peer_count; peer++) {
    receive_route(&peer->in, peer->rank);
    receive_route(&peer->out, peer->rank);
    int64_t bytes = peer->in.bytes > peer->out.bytes ? peer->in.bytes : peer->out.bytes;
    peer->buffer = resize(peer->buffer, (size_t)bytes);
  }
}

static void receive_state(void) {
  Peer *const end = pda.peers + pda.peer_count;
  for (Peer *peer = pda.peers; peer < end; peer++) post(0, peer->buffer, peer->in.bytes, peer->rank, VALUES);
  complete(0, 0);
  for (Peer *peer = pda.peers; peer < end; peer++) follow(&peer->in, peer->buffer, 0);
}

static void send_state(void) {
  for (Peer *peer = pda.peers; peer < pda.peers + pda.peer_count; peer++) {
    follow(&peer->out, peer->buffer, 1);
    post(1, peer->buffer, peer->out.bytes, peer->rank, VALUES);
  }
  complete(0, 0);
}

static void send_catalog(int takes_step) {
  int64_t head[2] = {takes_step, pda.field_count};
  post(1, head, sizeof head, pda.peers[0].rank, CATALOG);
  post(1, pda.fields, (int64_t)sizeof(Field) * pda.field_count, pda.peers[0].rank, CATALOG);
  complete(1, 0);
}

/* pda has no more use for the model, and no analysis to leave in it. */
static void quit(void) {
  pda.phase = FINISHED;
  MPI_Finalize();
  exit(0);
}

/* Returns when there are steps to take, or the run has ended. */
static void obey(void) {
  while (pda.phase == RUNNING && !pda.steps_left) {
    int64_t order[3];
    post(0, order, sizeof order, pda.peers[0].rank, ORDER);
    complete(1, 0);
    switch (order[0]) {
      case PLAN: receive_plan(order[1]); break;
      case LOAD:
        pda.member = (int)order[1];
        receive_state();
        break;
      case ADVANCE:
        pda.step = order[1];
        pda.steps_left = order[2];
        if (!pda.steps_left) send_state();
        break;
      case END: pda.phase = ENDED; break;
      default: quit();
    }
  }
}

static void on_early_exit(void) {
  if (pda.phase == STARTED || pda.phase == RUNNING) fail("the model exited before pda had finished with it");
}

/* MPI_Finalize calls this first of all. */
static int on_finalize(MPI_Comm comm, int key, void *value, void *extra) {
  (void)comm, (void)key, (void)value, (void)extra;
  if (pda.phase == STARTED || pda.phase == RUNNING) fail("the model called MPI_Finalize before pda_finish");
  return MPI_SUCCESS;
}

/* Every rank that is not the model's is pda's. */
static void find_peers(MPI_Comm models) {
  MPI_Group world, ours, theirs;
  MPI_Comm_group(MPI_COMM_WORLD, &world);
  MPI_Comm_group(models, &ours);
  MPI_Group_difference(world, ours, &theirs);
  MPI_Group_size(theirs, &pda.peer_count);
  if (!pda.peer_count)
    fail("no rank of pda is in this job. Build the model with the MPI that pda uses, and launch both at "
         "once, as in: mpiexec -n 1 pda run run.toml : -n 2 ./model");
  pda.peers = resize(NULL, sizeof(Peer) * (size_t)pda.peer_count);
  memset(pda.peers, 0, sizeof(Peer) * (size_t)pda.peer_count);
  for (int i = 0; i < pda.peer_count; i++) MPI_Group_translate_ranks(theirs, 1, &i, world, &pda.peers[i].rank);
  MPI_Group_free(&world);
  MPI_Group_free(&ours);
  MPI_Group_free(&theirs);
}

static void watch_for_endings(void) {
  int key;
  struct sigaction action;
  atexit(on_early_exit);
  MPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, on_finalize, &key, NULL);
  MPI_Comm_set_attr(MPI_COMM_SELF, key, NULL);
  /* Launchers pass SIGUSR1 to every rank. It asks pda to stop after the cycle, which needs the model alive. */
  if (!sigaction(SIGUSR1, NULL, &action) && action.sa_handler == SIG_DFL) signal(SIGUSR1, SIG_IGN);
}

MPI_Comm pda_start(void) {
  int started;
  int64_t hello = PROTOCOL, subdomains;
  MPI_Comm models, group;
  if (pda.phase != UNSTARTED) fail("pda_start was called twice");
  MPI_Initialized(&started);
  if (!started) MPI_Init(NULL, NULL);
  pda.owns_mpi = !started;
  pda.phase = STARTED;
  watch_for_endings();
  MPI_Comm_split(MPI_COMM_WORLD, 1, 0, &models);
  MPI_Comm_rank(models, &pda.rank);
  find_peers(models);
  post(1, &hello, sizeof hello, pda.peers[0].rank, HELLO);
  post(0, &subdomains, sizeof subdomains, pda.peers[0].rank, WELCOME);
  complete(1, WELCOME_SECONDS);
  if (!subdomains) quit(); /* pda says why */
  pda.member = pda.rank / (int)subdomains + 1;
  MPI_Comm_split(models, pda.member, 0, &group);
  MPI_Comm_free(&models);
  return group;
}

void pda_field(const char *name, void *data, enum pda_type type, int ndim, const int *shape, const int *first,
               const int *halo) {
  Field field = {.bytes = type, .ndim = ndim};
  int index = 0;
  if (pda.phase == UNSTARTED) fail("pda_field was called before pda_start");
  if (!*name || strlen(name) >= NAME_BYTES) fail("a field's name needs 1 to 63 characters, unlike '%s'", name);
  if (type != PDA_FLOAT && type != PDA_DOUBLE) fail("the type of %s must be PDA_FLOAT or PDA_DOUBLE", name);
  if (ndim < 0 || ndim > MOST_DIMS || (ndim && !shape)) fail("%s needs a shape of 0 to 7 dimensions", name);
  strcpy(field.name, name);
  int empty = 0;
  for (int axis = 0; axis < ndim; axis++) {
    field.shape[axis] = shape[axis];
    field.first[axis] = first ? first[axis] : 0;
    field.halo[axis] = halo ? halo[axis] : 0;
    empty |= !shape[axis];
  }
  if (!data && !empty) fail("%s is not allocated", name);
  while (index < pda.field_count && strcmp(pda.fields[index].name, name)) index++;
  if (pda.phase != STARTED && (index == pda.field_count || memcmp(&field, &pda.fields[index], sizeof field)))
    fail("%s is new, or has changed its shape, since the first pda_assimilate", name);
  if (index == pda.field_count) {
    pda.fields = resize(pda.fields, sizeof(Field) * (size_t)++pda.field_count);
    pda.data = resize(pda.data, sizeof(char *) * (size_t)pda.field_count);
  }
  pda.fields[index] = field;
  pda.data[index] = data;
}

int pda_assimilate(int *step) {
  if (pda.phase == UNSTARTED) fail("pda_assimilate was called before pda_start");
  if (pda.phase == STARTED) {
    send_catalog(step != NULL);
    pda.phase = RUNNING;
  } else if (pda.phase == RUNNING) {
    pda.step++;
    if (!--pda.steps_left) send_state();
  }
  obey();
  if (step) *step = (int)pda.step;
  return pda.phase == RUNNING;
}

void pda_finish(void) {
  if (pda.phase == FINISHED) return;
  if (pda.phase < RUNNING) fail("pda_finish was called before any pda_assimilate");
  if (pda_assimilate(NULL))
    fail("the model's loop has ended, but pda needs steps up to %lld and perhaps beyond; let the loop run for "
         "as long as pda_assimilate is true", (long long)(pda.step + pda.steps_left));
  pda.phase = FINISHED;
  for (Peer *peer = pda.peers; peer < pda.peers + pda.peer_count; peer++) {
    free(peer->in.runs);
    free(peer->out.runs);
    free(peer->buffer);
  }
  if (pda.owns_mpi) MPI_Finalize();
}

int pda_member(void) { return pda.member; }

/* For the Fortran module. */
int pda_start_fortran(void) { return (int)MPI_Comm_c2f(pda_start()); }
void pda_fail_fortran(const char *text) { fail("%s", text); }
