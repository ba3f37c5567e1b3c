/* A stack of perceptrons, as in nets/perceptron.py. `tensors` are each layer's weight and then its bias. */

typedef struct {
    int layers, stack, widest, kept, sizes[20]; /* `kept` sums all sizes but the last */
} shape;

/* `saved` gets the input of every layer, block by block. With `shared`, all members take the same x. */
void perceptron_forward(const shape *s, float *const *tensors, const float *x, int shared, long rows, vec *saved, float *y) {
    BEGIN;
    const int n_out = s->sizes[s->layers];
    vec last[s->widest * GROUP], spare[s->widest * GROUP + 1];
    for (long member = 0; member < s->stack; member++)
        for (long first = 0; first < rows; first += ROWS) {
            read_block(x + (member * !shared * rows + first) * s->sizes[0], rows - first, s->sizes[0], saved, spare);
            for (int l = 0; l < s->layers; l++) {
                const int m = s->sizes[l], n = s->sizes[l + 1], hidden = l + 1 < s->layers;
                vec *out = hidden ? saved + m * GROUP : last;
                for (int o = 0; o < n; o++)
                    UNROLL for (int g = 0; g < GROUP; g++) out[o * GROUP + g] = splat(tensors[2 * l + 1][member * n + o]);
                product(n, m, GROUP, (matrix){tensors[2 * l] + member * m * n, 1, n}, saved, out, 1);
                for (int i = 0; hidden && i < n * GROUP; i++) out[i] = hyperbolic_tangent(out[i]);
                saved += m * GROUP;
            }
            write_block(last, n_out, y + (member * rows + first) * n_out, rows - first, spare);
        }
    END;
}

/* `gradients` are in the order of `tensors`. dx (stack, rows, n_in) may be NULL. `sums` is room for one member's. */
void perceptron_backward(const shape *s, float *const *tensors, const vec *saved, const float *dy, long rows,
                         float *const *gradients, float *dx, vec *sums) {
    BEGIN;
    const int n_out = s->sizes[s->layers];
    vec one[s->widest * GROUP], other[s->widest * GROUP], by_row[ROWS * VECTORS(s->widest) + 1], *own[20] = {sums};
    for (int l = 0; l < s->layers; l++) own[l + 1] = own[l] + (s->sizes[l] + 1) * VECTORS(s->sizes[l + 1]);
    for (long member = 0; member < s->stack; member++) {
        memset(sums, 0, (own[s->layers] - sums) * sizeof(vec));
        for (long first = 0; first < rows; first += ROWS) {
            const vec *input = saved += s->kept * GROUP;
            vec *delta = one, *earlier = other;
            read_block(dy + (member * rows + first) * n_out, rows - first, n_out, delta, by_row);
            for (int l = s->layers - 1; l >= 0; l--) {
                const int m = s->sizes[l], n = s->sizes[l + 1], width = VECTORS(n);
                input -= m * GROUP;
                to_rows(delta, n, (float *)by_row, width * LANES);
                product(m, ROWS, width, (matrix){(const float *)input, ROWS, 1}, by_row, own[l], 1);
                for (int j = 0; j < width; j++) {
                    vec bias[2] = {{0}};
                    for (int row = 0; row < ROWS; row += 2) bias[0] += by_row[row * width + j], bias[1] += by_row[(row + 1) * width + j];
                    own[l][m * width + j] += bias[0] + bias[1];
                }
                if (l || dx) product(m, n, GROUP, (matrix){tensors[2 * l] + member * m * n, n, 1}, delta, earlier, 0);
                for (int i = 0; l && i < m * GROUP; i++) earlier[i] *= 1.0f - input[i] * input[i];
                delta = earlier, earlier = delta == one ? other : one;
            }
            if (dx) write_block(delta, s->sizes[0], dx + (member * rows + first) * s->sizes[0], rows - first, by_row);
        }
        for (int l = 0; l < s->layers; l++) {
            const int m = s->sizes[l], n = s->sizes[l + 1];
            for (int i = 0; i < m; i++) memcpy(gradients[2 * l] + (member * m + i) * n, own[l] + i * VECTORS(n), n * sizeof(float));
            memcpy(gradients[2 * l + 1] + member * n, own[l] + m * VECTORS(n), n * sizeof(float));
        }
    }
    END;
}
