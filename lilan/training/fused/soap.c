/* One update of `SOAP` in soap.py, without the refresh of its bases. A packed matrix has rows of whole vectors. */

/* `_Block` in soap.py mirrors it. Its one or two parameters are joined by rows, as a weight and its bias. */
typedef struct {
    int stack, rows, columns, parts, part_rows[2], count;
    float *parameters[2], *mean, *square, *left, *right, *left_moment, *right_moment; /* A side may be NULL. */
} soap_block;

/* `Options` in soap.py mirrors it. */
typedef struct {
    double rate, first_beta, second_beta, weight_decay, eps;
} soap_options;

/* Four packed squares of the block's longer side. */
typedef struct {
    vec *gradient, *step, *spare, *packed;
} workspace;

typedef enum { INTO_BASES, OUT_OF_BASES } direction;

/* Copies a matrix into rows of whole vectors, padded with zeros. */
static void pack(int m, int n, matrix a, vec *packed) {
    for (int i = 0; i < m; i++) {
        float *row = (float *)(packed + i * VECTORS(n));
        packed[(i + 1) * VECTORS(n) - 1] = splat(0.0f);
        if (a.across == 1) {
            memcpy(row, a.at + i * a.down, n * sizeof(float));
        } else {
            for (int j = 0; j < n; j++) row[j] = a.at[i * a.down + j * a.across];
        }
    }
}

/* Into the bases, step becomes left' step right. Out of them, left step right'. */
static void rotate(const soap_block *block, long member, direction way, workspace work) {
    const int m = block->rows, n = block->columns, width = VECTORS(n);
    if (block->left) {
        const matrix left = by_rows(block->left + member * m * m, m);
        product(m, m, width, way == INTO_BASES ? transposed(left) : left, work.step, work.spare, REPLACE);
    } else {
        memcpy(work.spare, work.step, m * width * sizeof(vec));
    }
    if (block->right) {
        const matrix right = by_rows(block->right + member * n * n, n);
        pack(n, n, way == INTO_BASES ? right : transposed(right), work.packed);
        product(m, n, width, by_rows((float *)work.spare, width * LANES), work.packed, work.step, REPLACE);
    } else {
        memcpy(work.step, work.spare, m * width * sizeof(vec));
    }
}

/* Adam: the rotated gradient in `step` joins the running mean and mean square, and becomes mean / sqrt(square). */
INLINE void normalise(const soap_block *block, long member, const soap_options *options, vec *step) {
    const int m = block->rows, n = block->columns;
    const float to_mean = 1 - options->first_beta, to_square = 1 - options->second_beta, eps = options->eps;
    for (int i = 0; i < m; i++) {
        float *restrict mean = block->mean + (member * m + i) * n;
        float *restrict square = block->square + (member * m + i) * n;
        float *restrict row = (float *)(step + i * VECTORS(n));
        for (int j = 0; j < n; j++) {
            mean[j] += to_mean * (row[j] - mean[j]);
            square[j] += to_square * (row[j] * row[j] - square[j]);
            row[j] = mean[j] / (__builtin_sqrtf(square[j]) + eps);
        }
    }
}

/* Only the first parameter, which is the weight, decays. */
INLINE void take_step(const soap_block *block, long member, const soap_options *options, float size, const vec *step) {
    const int n = block->columns;
    for (int part = 0; part < block->parts; part++) {
        float *restrict weights = block->parameters[part] + member * block->part_rows[part] * n;
        const float kept = part == 0 ? 1 - options->rate * options->weight_decay : 1;
        for (int i = 0; i < block->part_rows[part]; i++) {
            const float *row = (const float *)step;
            for (int j = 0; j < n; j++) weights[i * n + j] = kept * (weights[i * n + j] - size * row[j]);
            step += VECTORS(n);
        }
    }
}

/* Augmentation an (n, n) moment by a `fraction` of the way to a packed one. */
static void blend(int n, const vec *towards, float fraction, float *restrict moment) {
    for (int i = 0; i < n; i++) {
        const float *restrict row = (const float *)(towards + i * VECTORS(n));
        for (int j = 0; j < n; j++) moment[i * n + j] += fraction * (row[j] - moment[i * n + j]);
    }
}

/* Updates the running means of G G' and G' G, whose eigenvectors are the bases. */
INLINE void update_moments(const soap_block *block, long member, float fraction, workspace work) {
    const int m = block->rows, n = block->columns, width = VECTORS(n);
    const matrix gradient = by_rows((float *)work.gradient, width * LANES);
    if (block->left) {
        pack(n, m, transposed(gradient), work.packed);
        product(m, n, VECTORS(m), gradient, work.packed, work.spare, REPLACE);
        blend(m, work.spare, fraction, block->left_moment + member * m * m);
    }
    if (block->right) {
        product(n, m, width, transposed(gradient), work.gradient, work.spare, REPLACE);
        blend(n, work.spare, fraction, block->right_moment + member * n * n);
    }
}

INLINE void update_block(soap_block *block, float *const *gradients, const soap_options *options, vec *room) {
    const int m = block->rows, n = block->columns, width = VECTORS(n);
    const int side = m > n ? m : n;
    const int area = side * VECTORS(side);
    const workspace work = {.gradient = room, .step = room + area, .spare = room + 2 * area, .packed = room + 3 * area};
    block->count++;
    /* Adam's correction for means that began at zero. */
    const float size = options->rate * sqrt(1 - pow(options->second_beta, block->count)) / (1 - pow(options->first_beta, block->count));
    for (long member = 0; member < block->stack; member++) {
        vec *rows = work.gradient;
        for (int part = 0; part < block->parts; part++) {
            const int count = block->part_rows[part];
            pack(count, n, by_rows(gradients[part] + member * count * n, n), rows);
            rows += count * width;
        }
        memcpy(work.step, work.gradient, m * width * sizeof(vec));
        rotate(block, member, INTO_BASES, work);
        normalise(block, member, options, work.step);
        rotate(block, member, OUT_OF_BASES, work);
        take_step(block, member, options, size, work.step);
        update_moments(block, member, 1 - options->second_beta, work);
    }
}

/* `gradients` are those of all blocks' parameters in turn. `room` holds a workspace for the longest side of any. */
void soap_update(soap_block *blocks, int count, float *const *gradients, const soap_options *options, vec *room) {
    const unsigned mode = enter_mode();
    for (int index = 0; index < count; index++) {
        update_block(blocks + index, gradients, options, room);
        gradients += blocks[index].parts;
    }
    leave_mode(mode);
}
