/* Products and transposes of small matrices. A block is ROWS rows of a batch, stored column by column. */

#if LANES == 16
#define GROUP 4 /* A product holds this many vectors side by side, as the registers allow. */
#else
#define GROUP 2
#endif
#define ROWS (GROUP * LANES)
#define TALLEST 6 /* A tile has at most this many rows. */
#define VECTORS(count) (((count) + LANES - 1) / LANES)
#define LEAST(a, b) ((a) < (b) ? (a) : (b))

int block_rows(void) { return ROWS; }

/* Entry (i, j) is at[i * down + j * across]. */
typedef struct {
    const float *at;
    long down, across;
} matrix;

/* Views floats as a matrix whose rows lie `stride` apart. */
INLINE matrix by_rows(const float *at, long stride) { return (matrix){.at = at, .down = stride, .across = 1}; }
INLINE matrix transposed(matrix a) { return (matrix){.at = a.at, .down = a.across, .across = a.down}; }

typedef enum { REPLACE, ADD } product_mode;

/* Computes `height` rows and `width` vectors of a product, with its sums in registers. Only the first m rows exist. */
INLINE void tile(int height, int width, int m, int k, matrix a, const vec *b, vec *c, int stride, product_mode mode) {
    vec sum[TALLEST][GROUP];
    const float *row[TALLEST];
    UNROLL for (int i = 0; i < height; i++) {
        const int existing = LEAST(i, m - 1);
        row[i] = a.at + existing * a.down;
        UNROLL for (int j = 0; j < width; j++) sum[i][j] = mode == ADD ? c[existing * stride + j] : splat(0.0f);
    }
    for (long p = 0; p < k; p++) {
        UNROLL for (int i = 0; i < height; i++) {
            const vec factor = splat(row[i][p * a.across]);
            UNROLL for (int j = 0; j < width; j++) sum[i][j] += factor * b[p * stride + j];
        }
    }
    UNROLL for (int i = 0; i < height; i++) {
        UNROLL for (int j = 0; j < width; j++) {
            if (i < m) c[i * stride + j] = sum[i][j];
        }
    }
}

/* Computes all m rows of `width` vectors. */
INLINE void strip(int width, int m, int k, matrix a, const vec *b, vec *c, int stride, product_mode mode) {
    while (m > 4) {
        tile(TALLEST, width, m, k, a, b, c, stride, mode);
        m -= TALLEST;
        a.at += TALLEST * a.down;
        c += TALLEST * stride;
    }
    if (m > 2) {
        tile(4, width, m, k, a, b, c, stride, mode);
    } else if (m > 0) {
        tile(2, width, m, k, a, b, c, stride, mode);
    }
}

/* c = a b, or c += a b. a is (m, k), and the rows of b and c are n vectors. Each width of strip is a call of its own, in
 * which the loops unroll. */
static __attribute__((noinline)) void product(int m, int k, int n, matrix a, const vec *b, vec *c, product_mode mode) {
    for (int j = 0; j < n; j += GROUP) {
        if (n - j >= GROUP) strip(GROUP, m, k, a, b + j, c + j, n, mode);
        else if (n - j == 1) strip(1, m, k, a, b + j, c + j, n, mode);
        else if (n - j == 2) strip(2, m, k, a, b + j, c + j, n, mode);
        else strip(GROUP - 1, m, k, a, b + j, c + j, n, mode);
    }
}

/* Writes a block of n columns as rows that are `stride` floats apart. It writes up to LANES floats past the last one. */
static void to_rows(const vec *block, int n, float *rows, int stride) {
    for (int first = (n - 1) / LANES * LANES; first >= 0; first -= LANES) { /* Going backwards overwrites what spills. */
        for (int g = 0; g < GROUP; g++) {
            vec square[LANES];
            UNROLL for (int i = 0; i < LANES; i++) square[i] = block[LEAST(first + i, n - 1) * GROUP + g];
            transpose_floats(square);
            UNROLL for (int i = 0; i < LANES; i++) memcpy(rows + (g * LANES + i) * stride + first, &square[i], sizeof(vec));
        }
    }
}

/* Reads up to ROWS of the `count` rows into a block, padded with zeros. `spare` holds n * GROUP + 1 vectors. */
static void read_block(const float *rows, long count, int n, vec *block, vec *spare) {
    if (count < ROWS + LANES) { /* A read past a row's end might leave the array. */
        memset(spare, 0, (n * GROUP + 1) * sizeof(vec));
        memcpy(spare, rows, LEAST(count, ROWS) * n * sizeof(float));
        rows = (const float *)spare;
    }
    for (int g = 0; g < GROUP; g++) {
        for (int first = 0; first < n; first += LANES) {
            vec square[LANES];
            UNROLL for (int i = 0; i < LANES; i++) memcpy(&square[i], rows + (g * LANES + i) * n + first, sizeof(vec));
            transpose_floats(square);
            UNROLL for (int i = 0; i < LANES; i++) {
                if (first + i < n) block[(first + i) * GROUP + g] = square[i];
            }
        }
    }
}

static void write_block(const vec *block, int n, float *rows, long count, vec *spare) {
    to_rows(block, n, (float *)spare, n);
    memcpy(rows, spare, LEAST(count, ROWS) * n * sizeof(float));
}
