/* The LU factors of a matrix that is too large to have them written out. sparse_lu.py says how they are stored. */

INLINE real *at_offset(real *row, unsigned bytes) { return (real *)((char *)row + bytes); }

/* Subtracts `run` neighbouring rows of U, from `first` on, from the unpacked `row`. They share the columns that follow
 * them, so each entry of `row` is loaded and stored once for all of them. */
INLINE void eliminate(const real *restrict factors, real *restrict row, int first, const int run) {
    real multiplier[4];
    const real *shared[4];
    UNROLL for (int k = 0; k < run; k++) multiplier[k] = row[first + k];
    UNROLL for (int k = 0; k < run; k++) {
        const real *pivot = factors + DIAGONAL[first + k];
        multiplier[k] *= pivot[0];
        row[first + k] = multiplier[k];
        UNROLL for (int later = k + 1; later < run; later++) multiplier[later] -= multiplier[k] * pivot[later - k];
        shared[k] = pivot + run - k;
    }
    /* Each list of columns is padded to a multiple of four, with spare places at the end of `row`. */
    const unsigned short *offsets = UPPER_OFFSET + UPPER_START[first + run - 1];
    const unsigned short *const end = UPPER_OFFSET + UPPER_START[first + run];
    for (; offsets < end; offsets += 4) {
        UNROLL for (int j = 0; j < 4; j++) {
            real *target = at_offset(row, offsets[j]), entry = *target;
            UNROLL for (int k = 0; k < run; k++) entry -= multiplier[k] * shared[k][j];
            *target = entry;
        }
        UNROLL for (int k = 0; k < run; k++) shared[k] += 4;
    }
}

OUTLINE void factorise(real *restrict factors) {
    real row[N + 3];
    for (int spare = N; spare < N + 3; spare++) row[spare] = everywhere(0);
    for (int i = 0; i < N; i++) {
        const int first = ROW_START[i], end = ROW_START[i + 1];
        _Pragma("GCC unroll 4") for (int at = first; at < end; at++) row[COLUMN[at]] = factors[at];
        for (int next = RUN_START[i]; next < RUN_START[i + 1]; next++) {
            const int pivot = RUN_PIVOT[next], length = RUN_LENGTH[next];
            /* Each length is a call of its own, in which the loops unroll. The commonest come first. */
            if (length == 1) eliminate(factors, row, pivot, 1);
            else if (length == 4) eliminate(factors, row, pivot, 4);
            else if (length == 2) eliminate(factors, row, pivot, 2);
            else eliminate(factors, row, pivot, 3);
        }
        row[i] = (scalar)1 / row[i];
        _Pragma("GCC unroll 4") for (int at = first; at < end; at++) factors[at] = row[COLUMN[at]];
    }
}
