/* What a lattice's loop calls if its links are DELAYED. Only then are the other links*.h there. */

struct run;
struct step;
struct stages;
struct bars;
#define OF_STEP const struct run *run, const struct step *step
#define OF_STAGES const struct run *run, struct stages l

static int set_up_links(struct run *run);
static real next_end(const struct run *run, struct step *step, real edge);
static void hear_past(CONSTANTS, OF_STAGES, const struct step *step);
static inline void arrived(CONSTANTS, OF_STAGES, int s, int64_t n, real *heard);
static void remember(CONSTANTS, OF_STEP, real fraction);

static struct delayed_bars *claim_link_bars(const struct run *run, int64_t steps);
static void *saved_present(const struct run *run);
static void restore_present(const struct run *run, const void *saved);
static real jump_times_back(CONSTANTS, OF_STEP, struct bars b, real fraction);
static real remember_back(CONSTANTS, OF_STEP, struct bars b, real fraction);
static inline void arrived_back(CONSTANTS, OF_STAGES, struct bars, int s, int64_t n, const real *);
static void hear_past_back(CONSTANTS, OF_STAGES, struct bars b);
static void next_end_back(OF_STEP, struct bars b, struct times *bar);
static void set_up_links_back(const struct run *run, const struct delayed_bars *b);
