/* The vectors that the solver works in: floats if IS_SINGLE, and else doubles. Cells are read and written in PARTS
 * vectors of doubles. */
#if IS_SINGLE
#define WIDTH LANES
#define PARTS 2
#define ROUNDING 1.2e-7
typedef float scalar;
typedef vec real;
typedef ivec lane_mask;
INLINE real everywhere(double x) { return splat((float)x); }
INLINE real either(lane_mask mask, real then, real otherwise) { return pick(mask, then, otherwise); }
INLINE real maximum(real a, real b) { return larger(a, b); }
INLINE real minimum(real a, real b) { return smaller(a, b); }
INLINE real size_of(real x) { return absolute(x); }
INLINE real joined(dvec low, dvec high) { return narrow(low, high); }
INLINE dvec part_of(real x, int part) { return widen(&x, part); }
#else
#define WIDTH HALF
#define PARTS 1
#define ROUNDING 2.3e-16
typedef double scalar;
typedef dvec real;
typedef lvec lane_mask;
INLINE real everywhere(double x) { return spread(x); }
INLINE real either(lane_mask mask, real then, real otherwise) { return choose(mask, then, otherwise); }
INLINE real maximum(real a, real b) { return most(a, b); }
INLINE real minimum(real a, real b) { return least(a, b); }
INLINE real size_of(real x) { return magnitude(x); }
INLINE real joined(dvec low, __attribute__((unused)) dvec high) { return low; }
INLINE dvec part_of(real x, __attribute__((unused)) int part) { return x; }
#endif

/* A small system's loops are unrolled, so that its numbers can stay in registers. */
#if N <= 24
#define FOR_EACH_VARIABLE(i) _Pragma("GCC unroll 24") for (int i = 0; i < N; i++)
#else
#define FOR_EACH_VARIABLE(i) _Pragma("GCC unroll 2") for (int i = 0; i < N; i++)
#endif

/* Packs a mask into an integer, with one bit for each lane. */
INLINE unsigned lane_bits(lane_mask mask) {
#if defined(WITH_AVX) && IS_SINGLE
    return (unsigned)__builtin_ia32_movmskps256((vec)mask);
#elif defined(WITH_AVX)
    return (unsigned)__builtin_ia32_movmskpd256((dvec)mask);
#else
    unsigned bits = 0;
    UNROLL for (int lane = 0; lane < WIDTH; lane++) bits |= (unsigned)mask[lane] & (1u << lane);
    return bits;
#endif
}

INLINE lane_mask mask_of(unsigned bits) {
    lane_mask own_bit = {0};
    UNROLL for (int lane = 0; lane < WIDTH; lane++) own_bit[lane] = 1 << lane;
    return (lane_mask)((own_bit & (int)bits) != 0);
}

/* Returns x^power within 6 %, for a positive x. The bits of a float, read as an integer, are nearly its logarithm. */
INLINE real rough_power(real x, float power) {
    typedef float floats __attribute__((vector_size(4 * WIDTH)));
    typedef int32_t integers __attribute__((vector_size(4 * WIDTH)));
    const float bits_of_one = 1065353216.0f;
    const floats bits = __builtin_convertvector((integers)__builtin_convertvector(x, floats), floats);
    const integers result = __builtin_convertvector((bits - bits_of_one) * power + bits_of_one, integers);
    return __builtin_convertvector((floats)result, real);
}

/* The workspace of the generated `begin` and `finish`, which turn cells into the solver's variables, and back. */
typedef struct {
    dvec cell[N_STATES + N_INPUTS];
    dvec start[N], constant[N_CONSTANTS + 1], validity; /* from `begin`; a constant depends on the cell alone */
    dvec floor;                                         /* from `begin`; see `trial` */
    dvec kept[N_KEPT + 1];                              /* from `begin`, for `finish` */
    dvec reached[N], change[N];
    dvec result[N_STATES]; /* from `finish` */
    dvec drift;            /* from `measure_drift`, which must follow `finish` */
    dvec scratch[N_CELL_SCRATCH + 1];
} cell_work;

/* The workspace of the generated routines of a step. */
typedef struct {
    real stage[N], time, constant[N_CONSTANTS + 1];
    real slope[N];                     /* from `evaluate_slope` */
    real shift;                        /* 1 / (gamma h) */
    real factors[N_FACTORS];           /* from `evaluate_matrix`, which must follow `evaluate_slope` */
    real by_time[N];                   /* df/dt, from `evaluate_matrix` */
    real near[N], lagged[N];           /* for `evaluate_near_slope`, which must follow `evaluate_slope` */
    real right[N], solution[N];        /* the input and output of `substitute` */
    real side[N_POLES + N_JUMPS + 1];  /* from `evaluate_sides`: whole numbers, which change at a pole or a jump */
    real next_switch;                  /* from `find_switch`: the first time after `time` at which a forcing switches */
    real scratch[N_STEP_SCRATCH + 1];
} step_work;
