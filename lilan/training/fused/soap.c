/* One update of `SOAP` in soap.py, without the refresh of its bases. */

typedef struct {
    int stack, rows, columns, parts, part_rows[2], count;
    float *parameters[2], *mean, *square, *left, *right, *left_moment, *right_moment; /* a side may be NULL */
} soap_block;

/* Rows of a matrix, padded with zeros to whole vectors. */
static void pack(int m, int n, matrix a, vec *packed) {
    for (int i = 0; i < m; i++) {
        float *row = (float *)(packed + i * VECTORS(n));
        packed[(i + 1) * VECTORS(n) - 1] = splat(0.0f);
        if (a.across == 1) memcpy(row, a.at + i * a.down, n * sizeof(float));
        else for (int j = 0; j < n; j++) row[j] = a.at[i * a.down + j * a.across];
    }
}

/* x = left^T x right, or `back`, its inverse. */
static void rotate(int m, int n, const float *left, const float *right, int back, vec *x, vec *spare, vec *packed) {
    const int width = VECTORS(n);
    if (left) product(m, m, width, back ? (matrix){left, m, 1} : (matrix){left, 1, m}, x, spare, 0);
    else memcpy(spare, x, m * width * sizeof(vec));
    if (right) pack(n, n, back ? (matrix){right, 1, n} : (matrix){right, n, 1}, packed);
    if (right) product(m, n, width, (matrix){(float *)spare, width * LANES, 1}, packed, x, 0);
    else memcpy(x, spare, m * width * sizeof(vec));
}

static void blend(int n, const vec *new, float share, float *restrict moment) {
    for (int i = 0; i < n; i++) {
        const float *restrict row = (const float *)(new + i * VECTORS(n));
        for (int j = 0; j < n; j++) moment[i * n + j] += share * (row[j] - moment[i * n + j]);
    }
}

/* `gradients` are those of all blocks' parameters in turn. `room` holds four padded squares of the longest side. */
void soap_update(soap_block *blocks, int count, float *const *gradients, double rate, double first, double second,
                 double decay, double eps, vec *room) {
    BEGIN;
    for (soap_block *b = blocks; b < blocks + count; gradients += b->parts, b++) {
        const int m = b->rows, n = b->columns, width = VECTORS(n), side = m > n ? m : n, area = side * VECTORS(side);
        const float size = rate * sqrt(1 - pow(second, b->count + 1)) / (1 - pow(first, b->count + 1));
        const float to_mean = 1 - first, to_square = 1 - second, least = eps;
        vec *g = room, *x = g + area, *spare = x + area, *packed = spare + area;
        b->count++;
        for (long member = 0; member < b->stack; member++) {
            const float *left = b->left ? b->left + member * m * m : NULL, *right = b->right ? b->right + member * n * n : NULL;
            for (int part = 0, row = 0; part < b->parts; row += b->part_rows[part++])
                pack(b->part_rows[part], n, (matrix){gradients[part] + member * b->part_rows[part] * n, n, 1}, g + row * width);
            memcpy(x, g, m * width * sizeof(vec));
            rotate(m, n, left, right, 0, x, spare, packed);
            for (int i = 0; i < m; i++) {
                float *restrict mean = b->mean + (member * m + i) * n, *restrict square = b->square + (member * m + i) * n;
                float *restrict row = (float *)(x + i * width);
                for (int j = 0; j < n; j++) {
                    mean[j] += to_mean * (row[j] - mean[j]);
                    square[j] += to_square * (row[j] * row[j] - square[j]);
                    row[j] = mean[j] / (__builtin_sqrtf(square[j]) + least);
                }
            }
            rotate(m, n, left, right, 1, x, spare, packed);
            for (int part = 0, row = 0; part < b->parts; part++) {
                float *restrict weights = b->parameters[part] + member * b->part_rows[part] * n;
                const float kept = part ? 1 : 1 - rate * decay;
                for (int i = 0; i < b->part_rows[part]; i++, row++)
                    for (int j = 0; j < n; j++) weights[i * n + j] = kept * (weights[i * n + j] - size * ((float *)(x + row * width))[j]);
            }
            const matrix plain = {(float *)g, width * LANES, 1}, turned = {(float *)g, 1, width * LANES};
            if (left) {
                pack(n, m, turned, packed);
                product(m, n, VECTORS(m), plain, packed, spare, 0);
                blend(m, spare, to_square, b->left_moment + member * m * m);
            }
            if (right) {
                product(n, m, width, turned, g, spare, 0);
                blend(n, spare, to_square, b->right_moment + member * n * n);
            }
        }
    }
    END;
}
