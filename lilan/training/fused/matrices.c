/* Products and transposes of small matrices. A block is ROWS rows of a batch, stored column by column. */

#if LANES == 16
#define GROUP 4 /* vectors side by side in a product, as the registers allow */
#define LOW 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define HIGH 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#elif LANES == 8
#define GROUP 2
#define LOW 0, 8, 1, 9, 2, 10, 3, 11
#define HIGH 4, 12, 5, 13, 6, 14, 7, 15
#else
#define GROUP 2
#define LOW 0, 4, 1, 5
#define HIGH 2, 6, 3, 7
#endif
#define ROWS (GROUP * LANES)
#define VECTORS(count) (((count) + LANES - 1) / LANES)
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#ifdef __clang__
#define INTERLEAVE(a, b, order) __builtin_shufflevector(a, b, order)
#else
#define INTERLEAVE(a, b, order) __builtin_shuffle(a, b, (ivec){order})
#endif

int block_rows(void) { return ROWS; }

/* Denormal numbers would slow every step, so a call takes them for zero. */
#ifdef __x86_64__
#define BEGIN const unsigned mode = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(mode | 0x8040)
#define END __builtin_ia32_ldmxcsr(mode)
#else
#define BEGIN
#define END
#endif

INLINE vec root(vec x) {
    for (int lane = 0; lane < LANES; lane++) x[lane] = __builtin_sqrtf(x[lane]);
    return x;
}

typedef struct {
    const float *at;
    long down, across;
} matrix;

INLINE void tile(int height, int width, int m, int k, matrix a, const vec *b, vec *c, int stride, int add) {
    vec sum[6][GROUP];
    const float *row[6];
    UNROLL for (int i = 0; i < height; i++) {
        row[i] = a.at + LEAST(i, m - 1) * a.down;
        UNROLL for (int j = 0; j < width; j++) sum[i][j] = add ? c[LEAST(i, m - 1) * stride + j] : splat(0.0f);
    }
    for (long p = 0; p < k; p++, b += stride)
        UNROLL for (int i = 0; i < height; i++) {
            const vec factor = splat(row[i][p * a.across]);
            UNROLL for (int j = 0; j < width; j++) sum[i][j] += factor * b[j];
        }
    UNROLL for (int i = 0; i < height; i++)
        UNROLL for (int j = 0; j < width; j++) if (i < m) c[i * stride + j] = sum[i][j];
}

INLINE void strip(int width, int m, int k, matrix a, const vec *b, vec *c, int stride, int add) {
    for (; m > 4; m -= 6, a.at += 6 * a.down, c += 6 * stride) tile(6, width, m, k, a, b, c, stride, add);
    if (m > 2) tile(4, width, m, k, a, b, c, stride, add);
    else if (m > 0) tile(2, width, m, k, a, b, c, stride, add);
}

/* c = a b, or with `add` c += a b. a is (m, k), and the rows of b and c are n vectors. */
static __attribute__((noinline)) void product(int m, int k, int n, matrix a, const vec *b, vec *c, int add) {
    for (int j = 0; j < n; j += GROUP) {
        if (n - j >= GROUP) strip(GROUP, m, k, a, b + j, c + j, n, add);
        else if (n - j == 1) strip(1, m, k, a, b + j, c + j, n, add);
        else if (n - j == 2) strip(2, m, k, a, b + j, c + j, n, add);
        else strip(GROUP - 1, m, k, a, b + j, c + j, n, add);
    }
}

INLINE void flip(vec *square) {
    vec mixed[LANES];
    UNROLL for (int pass = 0; pass < __builtin_ctz(LANES); pass++) {
        UNROLL for (int i = 0; i < HALF; i++) {
            mixed[2 * i] = INTERLEAVE(square[i], square[HALF + i], LOW);
            mixed[2 * i + 1] = INTERLEAVE(square[i], square[HALF + i], HIGH);
        }
        UNROLL for (int i = 0; i < LANES; i++) square[i] = mixed[i];
    }
}

/* A block of n columns as rows that are `stride` floats apart. It writes up to LANES floats past the last one. */
static void to_rows(const vec *block, int n, float *rows, int stride) {
    for (int first = (n - 1) / LANES * LANES; first >= 0; first -= LANES) /* backwards, so what spills is overwritten */
        for (int g = 0; g < GROUP; g++) {
            vec square[LANES];
            UNROLL for (int i = 0; i < LANES; i++) square[i] = block[LEAST(first + i, n - 1) * GROUP + g];
            flip(square);
            UNROLL for (int i = 0; i < LANES; i++) memcpy(rows + (g * LANES + i) * stride + first, &square[i], sizeof(vec));
        }
}

/* Up to ROWS of the `count` rows into a block, with zeros for the missing ones. `spare` holds n * GROUP + 1 vectors. */
static void read_block(const float *rows, long count, int n, vec *block, vec *spare) {
    if (count < ROWS + LANES) { /* a read past a row's end might leave the array */
        memset(spare, 0, (n * GROUP + 1) * sizeof(vec));
        rows = memcpy(spare, rows, LEAST(count, ROWS) * n * sizeof(float));
    }
    for (int g = 0; g < GROUP; g++)
        for (int first = 0; first < n; first += LANES) {
            vec square[LANES];
            UNROLL for (int i = 0; i < LANES; i++) memcpy(&square[i], rows + (g * LANES + i) * n + first, sizeof(vec));
            flip(square);
            UNROLL for (int i = 0; i < LANES; i++) if (first + i < n) block[(first + i) * GROUP + g] = square[i];
        }
}

static void write_block(const vec *block, int n, float *rows, long count, vec *spare) {
    to_rows(block, n, (float *)spare, n);
    memcpy(rows, spare, LEAST(count, ROWS) * n * sizeof(float));
}
