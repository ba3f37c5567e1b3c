/* A stack of perceptrons, as in nets/perceptron.py. Its `tensors` are each layer's weight and then its bias. */
#define MAX_SIZES 20

/* `_Shape` in perceptron.py mirrors it. */
typedef struct {
    int layers, stack, widest;
    int all_inputs; /* This is the sum of all sizes but the last. */
    int sizes[MAX_SIZES];
} shape;

/* One layer of one member of the stack, or its gradient. */
typedef struct {
    int n_in, n_out;
    float *weight, *bias;
} layer;

INLINE layer layer_of(const shape *net, float *const *tensors, int index, long member) {
    const int n_in = net->sizes[index], n_out = net->sizes[index + 1];
    return (layer){
        .n_in = n_in,
        .n_out = n_out,
        .weight = tensors[2 * index] + member * n_in * n_out,
        .bias = tensors[2 * index + 1] + member * n_out,
    };
}

/* Computes the block y = x weight + bias. */
INLINE void apply_layer(layer own, const vec *x, vec *y) {
    for (int o = 0; o < own.n_out; o++) {
        UNROLL for (int g = 0; g < GROUP; g++) y[o * GROUP + g] = splat(own.bias[o]);
    }
    product(own.n_out, own.n_in, GROUP, transposed(by_rows(own.weight, own.n_out)), x, y, ADD);
}

/* `saved` gets the input of every layer, block by block. With `is_shared`, all members take the same x. */
void perceptron_forward(const shape *net, float *const *tensors, const float *x, int is_shared, long rows, vec *saved, float *y) {
    const unsigned mode = enter_mode();
    const int n_in = net->sizes[0], n_out = net->sizes[net->layers];
    vec last[net->widest * GROUP], spare[net->widest * GROUP + 1];
    for (long member = 0; member < net->stack; member++) {
        const float *own_x = is_shared ? x : x + member * rows * n_in;
        for (long first = 0; first < rows; first += ROWS) {
            read_block(own_x + first * n_in, rows - first, n_in, saved, spare);
            for (int index = 0; index < net->layers; index++) {
                const layer own = layer_of(net, tensors, index, member);
                const vec *input = saved;
                saved += own.n_in * GROUP;
                if (index == net->layers - 1) {
                    apply_layer(own, input, last);
                } else {
                    apply_layer(own, input, saved);
                    for (int i = 0; i < own.n_out * GROUP; i++) saved[i] = hyperbolic_tangent(saved[i]);
                }
            }
            write_block(last, n_out, y + (member * rows + first) * n_out, rows - first, spare);
        }
    }
    leave_mode(mode);
}

/* Adds a block's part of a layer's gradient to `sums`: a row for each input, and one for the bias, in whole vectors.
 * `delta` is the loss's slope by the layer's outputs, and `by_row` is room for it. */
INLINE void add_gradient(layer own, const vec *input, const vec *delta, vec *by_row, vec *sums) {
    const int width = VECTORS(own.n_out);
    to_rows(delta, own.n_out, (float *)by_row, width * LANES);
    product(own.n_in, ROWS, width, by_rows((const float *)input, ROWS), by_row, sums, ADD);
    for (int j = 0; j < width; j++) {
        vec even = {0}, odd = {0};
        for (int row = 0; row < ROWS; row += 2) {
            even += by_row[row * width + j];
            odd += by_row[(row + 1) * width + j];
        }
        sums[own.n_in * width + j] += even + odd;
    }
}

INLINE void write_gradient(const vec *sums, layer gradient) {
    const int width = VECTORS(gradient.n_out);
    const size_t bytes = gradient.n_out * sizeof(float);
    for (int i = 0; i < gradient.n_in; i++) memcpy(gradient.weight + i * gradient.n_out, sums + i * width, bytes);
    if (gradient.bias) memcpy(gradient.bias, sums + gradient.n_in * width, bytes);
}

/* `gradients` are in the order of `tensors`. dx (stack, rows, n_in) may be NULL. `room` holds one member's sums. */
void perceptron_backward(const shape *net, float *const *tensors, const vec *saved, const float *dy, long rows,
                         float *const *gradients, float *dx, vec *room) {
    const unsigned mode = enter_mode();
    const int n_in = net->sizes[0], n_out = net->sizes[net->layers];
    vec one[net->widest * GROUP], other[net->widest * GROUP], by_row[ROWS * VECTORS(net->widest) + 1];
    vec *sums[MAX_SIZES] = {room}; /* Each layer has its own. */
    for (int index = 0; index < net->layers; index++) {
        sums[index + 1] = sums[index] + (net->sizes[index] + 1) * VECTORS(net->sizes[index + 1]);
    }
    for (long member = 0; member < net->stack; member++) {
        memset(room, 0, (sums[net->layers] - room) * sizeof(vec));
        for (long first = 0; first < rows; first += ROWS) {
            saved += net->all_inputs * GROUP;
            const vec *input = saved; /* It walks back through this block's saved inputs. */
            vec *delta = one, *earlier = other;
            read_block(dy + (member * rows + first) * n_out, rows - first, n_out, delta, by_row);
            for (int index = net->layers - 1; index >= 0; index--) {
                const layer own = layer_of(net, tensors, index, member);
                input -= own.n_in * GROUP;
                add_gradient(own, input, delta, by_row, sums[index]);
                if (index > 0 || dx) product(own.n_in, own.n_out, GROUP, by_rows(own.weight, own.n_out), delta, earlier, REPLACE);
                if (index > 0) { /* tanh' = 1 - tanh^2 */
                    for (int i = 0; i < own.n_in * GROUP; i++) earlier[i] *= 1.0f - input[i] * input[i];
                }
                vec *const used = delta;
                delta = earlier;
                earlier = used;
            }
            if (dx) write_block(delta, n_in, dx + (member * rows + first) * n_in, rows - first, by_row);
        }
        for (int index = 0; index < net->layers; index++) write_gradient(sums[index], layer_of(net, gradients, index, member));
    }
    leave_mode(mode);
}
