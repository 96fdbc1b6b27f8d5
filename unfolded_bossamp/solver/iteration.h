/* One iteration of real AMP under a Gaussian mixture: `Layer.forward`, as short loops that a compiler can vectorize.
 *
 * kernel.c includes this file once for each precision, with `real` and TYPED() defined. The steps and their names are the
 * layer's. Read that for the algorithm; the tests hold the two equal. */

/* The C library's exp and log would keep a loop from being vectorized. These are good to the last bit or two. */

typedef union { real value; BITS bits; } TYPED(Word);

/* exp(f) - 1 by Taylor's series, for |f| up to half of log 2. */
INLINE real TYPED(small_expm1)(real f) {
    real sum = 1;
    UNROLLED for (int order = EXP_ORDER; order > 1; order--) sum = 1 + sum * (f * (real)(1.0 / order));
    return sum * f;
}

/* For v up to 0. Adding ROUNDER leaves the nearest whole number in the lowest bits. */
INLINE real TYPED(exp)(real v) {
    real inside = v < LEAST_LOG ? LEAST_LOG : v;
    TYPED(Word) rounded = {.value = inside * (real)LOG2_E + ROUNDER};
    real whole = rounded.value - ROUNDER;
    real f = inside - whole * (real)LN2_HEAD - whole * (real)LN2_TAIL;
    TYPED(Word) power = {.bits = (rounded.bits + EXPONENT_BIAS) << MANTISSA_BITS};
    real result = power.value * (1 + TYPED(small_expm1)(f));
    return v < LEAST_LOG ? 0 : result;
}

/* Of v = 2^whole m, with m within a factor of sqrt 2 of one. log m is 2 atanh z, whose series converges quickly. */
INLINE real TYPED(log)(real v) {
    const TYPED(Word) one = {.value = 1}, root_half = {.value = (real)SQRT_HALF}, rounder = {.value = ROUNDER};
    TYPED(Word) m = {.value = v};
    BITS exponent = (m.bits + (one.bits - root_half.bits)) >> MANTISSA_BITS;
    m.bits -= (exponent - EXPONENT_BIAS) << MANTISSA_BITS;
    TYPED(Word) biased = {.bits = rounder.bits + exponent};
    real whole = biased.value - (ROUNDER + EXPONENT_BIAS);

    real z = (m.value - 1) / (m.value + 1);
    real sum = 0;
    UNROLLED for (int order = LOG_ORDER; order > 0; order -= 2) sum = sum * (z * z) + (real)(1.0 / order);
    return whole * (real)(LN2_HEAD + LN2_TAIL) + 2 * z * sum;
}

/* log(exp a + exp b) */
INLINE real TYPED(log_add)(real a, real b) {
    real small = TYPED(exp)(a < b ? a - b : b - a);
    real kept = (1 + small) - 1; /* Dividing by what the sum has kept of it undoes the rounding. */
    real log1p = TYPED(log)(1 + small) * (small / (kept == 0 ? 1 : kept));
    return (a < b ? b : a) + (kept == 0 ? small : log1p);
}

/* log(1 - p) */
INLINE real TYPED(log_complement)(real log_p) {
    log_p = log_p > -LEAST_COMPLEMENT ? -LEAST_COMPLEMENT : log_p;
    real near_one = -TYPED(small_expm1)(log_p);
    real far_from_one = 1 - TYPED(exp)(log_p);
    return TYPED(log)(log_p > (real)(-LN2_HEAD / 2) ? near_one : far_from_one);
}

/* A prior is rows of `width` numbers: the L-value, and then each component's weight, variance and mean. */
#define WEIGHTS(k) (prior + (1 + (k)) * job->width)
#define VARIANCES(k) (prior + (1 + job->components + (k)) * job->width)
#define MEANS(k) (prior + (1 + 2 * job->components + (k)) * job->width)
#define PRIOR_SIZE ((1 + 3 * job->components) * job->width)

/* What one vector needs within an iteration. `noise`, `gain` and `rest` have the job's width. */
typedef struct {
    const real *prior;
    real *u, *noise, *evidence, *mean, *variance;
    real *shares, *gain, *rest; /* One row for each component. */
} TYPED(Slab);

INLINE TYPED(Slab) TYPED(slab_at)(const Job *job, real *scratch, Size vector, Size block, Size iteration) {
    const Size row = padded(job->n), rows = job->components * row;
    const Size layer = MIN(iteration, job->layers - 1);
    const real *prior = (const real *)job->priors + layer * PRIOR_SIZE;
    if (job->tunes_prior && iteration > 0) prior = (const real *)job->tuned + vector * PRIOR_SIZE;
    real *at = scratch + block * slab_size(job);
    real *components = at + 5 * row;
    return (TYPED(Slab)){
        prior, at, at + row, at + 2 * row, at + 3 * row, at + 4 * row, components, components + rows, components + 2 * rows};
}

/* 1. Decouple. `look` holds A^T r. Returns the power of the residual, times the layer's scale. */
INLINE real TYPED(decouple)(
    const Job *job, const bool each, TYPED(Slab) slab, Size vector, const real *look, const real *residual, real scale
) {
    const real *step = job->step, *blind = job->blind, *x = (const real *)job->x + vector * job->n;
    const real floor = ((const real *)job->floor)[vector];
    real power = 0;
    SUMMING(i, job->m, power) power += residual[i] * residual[i];
    power = power / job->m + floor;
    FOR(i, job->n) slab.u[i] = x[i] + look[i] * AT(step);
    FOR(i, job->width) slab.noise[i] = (blind[i] + power * step[i]) * scale;
    return power * scale;
}

/* 2. Denoise, first given that the entry is nonzero. */
INLINE void TYPED(fill_slab)(const Job *job, const bool each, TYPED(Slab) slab, real *work) {
    const Size n = job->n, row = padded(n), width = job->width, components = job->components;
    const real *prior = slab.prior, *u = slab.u, *noise = slab.noise;
    real *offset = work, *curvature = work + row, *top = work + 2 * row, *total = work + 3 * row, *miss = work + 4 * row;

    /* Each component's log-likelihood. The large term of the zero's comes last, or it would drown their differences. */
    for (Size k = 0; k < components; k++) {
        const real *weight = WEIGHTS(k), *variance = VARIANCES(k), *mean = MEANS(k);
        real *term = slab.shares + k * row, *gain = slab.gain + k * row, *rest = slab.rest + k * row;
        FOR(i, width) {
            real inverse = 1 / (variance[i] + noise[i]);
            gain[i] = variance[i] * inverse;
            rest[i] = noise[i] * inverse;
            offset[i] = TYPED(log)(weight[i] * SQRT(rest[i]));
            curvature[i] = inverse / 2;
        }
        FOR(i, n) term[i] = AT(offset) - (u[i] - AT(mean)) * (u[i] - AT(mean)) * AT(curvature);
    }
    FOR(i, width) curvature[i] = 1 / (2 * noise[i]);

    if (components == 1) {
        const real *variance = VARIANCES(0), *mean = MEANS(0);
        FOR(i, n) {
            slab.evidence[i] = -slab.shares[i] - u[i] * u[i] * AT(curvature);
            slab.mean[i] = AT(slab.gain) * u[i] + AT(slab.rest) * AT(mean);
            slab.variance[i] = AT(variance) * AT(slab.rest);
            slab.shares[i] = 1;
        }
        return;
    }

    FOR(i, n) top[i] = slab.shares[i], total[i] = miss[i] = slab.mean[i] = slab.variance[i] = 0;
    for (Size k = 1; k < components; k++) {
        const real *term = slab.shares + k * row;
        FOR(i, n) top[i] = term[i] > top[i] ? term[i] : top[i];
    }
    for (Size k = 0; k < components; k++) {
        real *share = slab.shares + k * row;
        FOR(i, n) {
            real lag = share[i] - top[i];
            share[i] = TYPED(exp)(lag < LEAST_LOG / 2 ? LEAST_LOG / 2 : lag); /* Subnormal numbers are slow. */
            total[i] += share[i];
        }
    }
    FOR(i, n) {
        slab.evidence[i] = -top[i] - TYPED(log)(total[i]) - u[i] * u[i] * AT(curvature);
        total[i] = 1 / total[i];
    }

    /* The components' means are compared by how far they miss u. That does not cancel at a high SNR. */
    for (Size k = 0; k < components; k++) {
        const real *mean = MEANS(k), *gain = slab.gain + k * row, *rest = slab.rest + k * row;
        real *share = slab.shares + k * row;
        FOR(i, n) {
            share[i] *= total[i];
            slab.mean[i] += share[i] * (AT(gain) * u[i] + AT(rest) * AT(mean));
            miss[i] += share[i] * AT(rest) * (AT(mean) - u[i]);
        }
    }
    for (Size k = 0; k < components; k++) {
        const real *variance = VARIANCES(k), *mean = MEANS(k), *rest = slab.rest + k * row, *share = slab.shares + k * row;
        FOR(i, n) {
            real apart = AT(rest) * (AT(mean) - u[i]) - miss[i];
            slab.variance[i] += share[i] * (AT(variance) * AT(rest) + apart * apart);
        }
    }
}

/* Sums over a problem's entries. */
typedef struct { real step, old_size, size, variance, movement, support; } TYPED(Sums);

/* 2. Denoise: mix with zero. This leaves in `look` what A is to multiply, and returns the denoiser's divergence. */
INLINE real TYPED(mix_with_zero)(
    const Job *job, const bool each, TYPED(Slab) slab, Size vector, const real *scales, real *look, TYPED(Sums) *sums
) {
    const Size first = vector * job->n;
    const real *prior_l_value = slab.prior, *extrinsic = (const real *)job->extrinsic + first;
    real *x = (real *)job->x + first, *variance = (real *)job->variance + first, *support = (real *)job->support + first;
    const real damping = scales[DAMPING], weight = scales[EXTRINSIC_WEIGHT], shift_weight = (real)job->shift_weight;
    real step = 0, old_size = 0, size = 0, total_variance = 0, movement = 0, count = 0, divergence = 0;
    SUMMING(i, job->n, step, old_size, size, total_variance, movement, count, divergence) {
        real l_value = AT(prior_l_value) + weight * extrinsic[i] + slab.evidence[i];
        real odds = TYPED(exp)(l_value > 0 ? -l_value : l_value);
        real likelier = 1 / (1 + odds);
        real nonzero = l_value > 0 ? odds * likelier : likelier;
        real zero = l_value > 0 ? likelier : odds * likelier;
        real mean = nonzero * slab.mean[i];
        real spread = nonzero * (slab.variance[i] + zero * slab.mean[i] * slab.mean[i]);
        real damped = mean + damping * (x[i] - mean);

        real change = damped - x[i], shift = nonzero - support[i];
        real moved = change * change / spread + shift_weight * shift * shift;
        movement += moved == moved ? moved : 0;
        step += change * change;
        old_size += x[i] * x[i];
        size += damped * damped;
        total_variance += spread;
        count += nonzero;
        if (each) divergence += spread / slab.noise[i];

        x[i] = damped;
        variance[i] = spread;
        support[i] = nonzero;
        look[i] = (1 - damping) * mean;
    }
    sums->step += step;
    sums->old_size += old_size;
    sums->size += size;
    sums->variance += total_variance;
    sums->movement += movement;
    sums->support += count;
    return each ? divergence : total_variance / slab.noise[0];
}

/* For each membership, the sum over the others with its label. Nothing is subtracted, so nothing cancels. */
INLINE void TYPED(others)(const real *values, const int64_t *labels, Size count, Size kinds, real *sums, real *others) {
    memset(sums, 0, kinds * sizeof(real));
    for (Size j = 0; j < count; j++) {
        others[j] = sums[labels[j]];
        sums[labels[j]] += values[j];
    }
    memset(sums, 0, kinds * sizeof(real));
    for (Size j = count - 1; j >= 0; j--) {
        others[j] += sums[labels[j]];
        sums[labels[j]] += values[j];
    }
}

/* Likewise, for groups of `size` consecutive entries. */
INLINE void TYPED(others_in_runs)(const real *values, Size n, Size size, real *others) {
    for (Size first = 0; first < n; first += size) {
        real before = 0, after = 0;
        for (Size i = first; i < first + size; i++) others[i] = before, before += values[i];
        for (Size i = first + size - 1; i >= first; i--) others[i] += after, after += values[i];
    }
}

/* Belief propagation between groups and entries, as in `OverlappingGroups`. */
INLINE void TYPED(pass_messages)(
    const Job *job, const bool each, const real *evidence, const real *l_value, real *messages, real *extrinsic, real *work
) {
    const Size n = job->n, count = job->memberships, groups = job->groups, longest = longest_list(job);
    const int64_t *entry = job->entry, *group = job->group;
    real *prior = work, *degree = work + longest, *sums = work + 2 * longest;
    real *inactive = work + 3 * longest, *others = work + 4 * longest, *to_group = work + 5 * longest;

    /* A group's L-value is the mean of its members'. */
    memset(degree, 0, n * sizeof(real));
    for (Size j = 0; j < count; j++) degree[entry[j]] += 1;
    FOR(j, count) prior[j] = l_value[0];
    if (each) {
        FOR(g, groups) sums[g] = others[g] = 0;
        for (Size j = 0; j < count; j++) sums[group[j]] += l_value[entry[j]], others[group[j]] += 1;
        for (Size j = 0; j < count; j++) prior[j] = sums[group[j]] / others[group[j]];
    }

    /* An entry's evidence speaks of a group only as far as the entry's other groups are inactive. */
    FOR(j, count) inactive[j] = -TYPED(log_add)(-(prior[j] + messages[j]), 0);
    TYPED(others)(inactive, entry, count, n, sums, others);
    for (Size j = 0; j < count; j++) to_group[j] = evidence[entry[j]], sums[j] = degree[entry[j]];
    FOR(j, count) {
        real shared = TYPED(log_add)(others[j] + to_group[j], TYPED(log_complement)(others[j]));
        to_group[j] = sums[j] == 1 ? to_group[j] : shared;
    }
    TYPED(others)(to_group, group, count, groups, sums, messages);

    /* An entry is zero if all its groups are inactive. With one group, its message is the answer. */
    FOR(j, count) inactive[j] = -TYPED(log_add)(-(prior[j] + messages[j]), 0);
    FOR(i, n) sums[i] = others[i] = 0;
    for (Size j = 0; j < count; j++) sums[entry[j]] += inactive[j], others[entry[j]] += prior[j] + messages[j];
    FOR(i, n) {
        real of_all = sums[i] - TYPED(log_complement)(sums[i]);
        real heard = (degree[i] == 1 ? others[i] : of_all) - AT(l_value);
        extrinsic[i] = degree[i] == 0 ? 0 : heard;
    }
}

/* 4. Group update. An entry hears from the rest of its group in all blocks, and from itself in the other blocks. */
INLINE void TYPED(group_update)(const Job *job, const bool each, Size problem, Size iteration, real *scratch, real *work) {
    const Size n = job->n, blocks = job->blocks;
    const TYPED(Slab) first = TYPED(slab_at)(job, scratch, problem * blocks, 0, iteration);
    real *extrinsic = (real *)job->extrinsic + problem * blocks * n;
    real *pooled = work, *from_group = blocks > 1 ? work + padded(n) : extrinsic;
    real *lists = work + 2 * padded(n);
    const real *evidence = blocks > 1 ? pooled : first.evidence;

    if (blocks > 1) {
        memset(pooled, 0, n * sizeof(real));
        for (Size b = 0; b < blocks; b++) {
            const real *own = first.evidence + b * slab_size(job);
            FOR(i, n) extrinsic[b * n + i] = pooled[i], pooled[i] += own[i];
        }
    }
    if (job->overlaps) {
        real *messages = (real *)job->messages + problem * job->memberships;
        TYPED(pass_messages)(job, each, evidence, first.prior, messages, from_group, lists);
    } else if (job->run_length) {
        TYPED(others_in_runs)(evidence, n, job->run_length, from_group);
    } else if (job->memberships) {
        TYPED(others)(evidence, job->group, n, job->groups, lists, from_group);
    } else {
        memset(from_group, 0, n * sizeof(real));
    }
    for (Size b = blocks - 1; blocks > 1 && b >= 0; b--) {
        const real *own = first.evidence + b * slab_size(job);
        FOR(i, n) extrinsic[b * n + i] += from_group[i], from_group[i] += own[i];
    }
}

/* 5. Prior update, for a mixture around zero: one step of expectation-maximization. */
INLINE void TYPED(tune)(const Job *job, const bool each, TYPED(Slab) slab, Size vector, real density) {
    const Size n = job->n, row = padded(n), width = job->width;
    const real *prior = slab.prior, *u = slab.u, *support = (const real *)job->support + vector * n;
    const real inertia = (real)job->inertia;
    real *tuned = (real *)job->tuned + vector * PRIOR_SIZE;
    real nonzeros = 0;
    SUMMING(i, n, nonzeros) nonzeros += support[i];

    for (Size k = 0; k < job->components; k++) {
        const real *share = slab.shares + k * row, *gain = slab.gain + k * row;
        real count = 0, energy = 0;
        SUMMING(i, n, count, energy) {
            real counted = support[i] * share[i];
            count += counted;
            energy += counted * AT(gain) * (AT(slab.noise) + AT(gain) * u[i] * u[i]);
        }
        real weight = (count + inertia * WEIGHTS(k)[0]) / (nonzeros + inertia);
        real variance = (energy + inertia * VARIANCES(k)[0]) / (count + inertia);
        weight = weight < job->least_weight ? (real)job->least_weight : weight;
        variance = variance < TINY ? TINY : variance;
        real *weights = tuned + (WEIGHTS(k) - prior), *variances = tuned + (VARIANCES(k) - prior);
        FOR(i, width) weights[i] = weight, variances[i] = variance;
    }
    const real l_value = (real)log((1 - (double)density) / density);
    FOR(i, width) tuned[i] = l_value;
}

INLINE real TYPED(tuned_density)(const Job *job, real nonzeros) {
    double share = (double)nonzeros / (job->blocks * job->n);
    share = share < job->least_density ? job->least_density : share > job->most_density ? job->most_density : share;
    return (real)(job->groups_per_entry == 1 ? share : 1 - pow(1 - share, 1 / job->groups_per_entry));
}

/* All that lies between the matrix products, for the problem in this slot. Returns whether it goes on. */
INLINE bool TYPED(between_products)(const Job *job, const bool each, Size slot, Size iteration, real *scratch) {
    const Size m = job->m, n = job->n, blocks = job->blocks, problem = job->order[slot];
    const real *scales = (const real *)job->scales + MIN(iteration, job->layers - 1) * SCALES;
    real *looks = (real *)job->look + slot * blocks * n, *residuals = (real *)job->residual + slot * blocks * m;
    real *powers = scratch + blocks * slab_size(job), *work = powers + padded(blocks);

    for (Size b = 0; b < blocks; b++) {
        const Size vector = problem * blocks + b;
        const TYPED(Slab) slab = TYPED(slab_at)(job, scratch, vector, b, iteration);
        powers[b] = TYPED(decouple)(job, each, slab, vector, looks + b * n, residuals + b * m, scales[NOISE_SCALE]);
        TYPED(fill_slab)(job, each, slab, work);
    }
    if (job->is_immediate) TYPED(group_update)(job, each, problem, iteration, scratch, work);

    TYPED(Sums) sums = {0};
    for (Size b = 0; b < blocks; b++) {
        const Size vector = problem * blocks + b;
        const TYPED(Slab) slab = TYPED(slab_at)(job, scratch, vector, b, iteration);
        const real share = TYPED(mix_with_zero)(job, each, slab, vector, scales, looks + b * n, &sums) / m;

        /* 3. Onsager residual, damped. The next product takes A x from it. */
        const real *y = (const real *)job->y + vector * m;
        const real fresh = 1 - scales[DAMPING], kept = scales[DAMPING] + fresh * scales[ONSAGER_SCALE] * share;
        real *residual = residuals + b * m;
        FOR(i, m) residual[i] = fresh * y[i] + kept * residual[i];
        ((real *)job->noise)[vector] = powers[b] * (1 - (share > job->most_share ? (real)job->most_share : share));
    }
    if (!job->is_immediate) TYPED(group_update)(job, each, problem, iteration, scratch, work);

    for (Size b = 0; job->tunes_prior && b < blocks; b++) {
        const Size vector = problem * blocks + b;
        const TYPED(Slab) slab = TYPED(slab_at)(job, scratch, vector, b, iteration);
        TYPED(tune)(job, each, slab, vector, TYPED(tuned_density)(job, sums.support));
    }

    const bool moves = SQRT(sums.step) > (real)job->tol * SQRT(sums.old_size);
    const bool gains = job->least_movement == 0 || sums.movement > (real)job->least_movement * sums.support;
    const bool goes_on = job->tol == 0 || (moves && gains);
    job->iterations[problem] = iteration + 1;
    job->status[problem] = !isfinite(SQRT(sums.size) + sums.variance) ? DIVERGED : goes_on ? MAX_ITER : CONVERGED;
    return goes_on;
}

INLINE bool TYPED(step)(const Job *job, Size slot, Size iteration, void *scratch) {
    if (job->width > 1) return TYPED(between_products)(job, true, slot, iteration, scratch);
    return TYPED(between_products)(job, false, slot, iteration, scratch);
}

/* Both products in one pass over these rows of A: r -= A x, and their part of A^T r. Going back and forth from one
 * iteration to the next starts with the rows that are still in the cache. */
INLINE void TYPED(products)(const Job *job, Size vector, Size first, Size end, bool backwards, void *part) {
    const Size n = job->n, quads = (end - first + 3) / 4;
    const real *matrix = job->matrix, *x = (const real *)job->look + vector * n;
    real *residual = (real *)job->residual + vector * job->m, *sum = part;
    memset(sum, 0, n * sizeof(real));
    for (Size quad = 0; quad < quads; quad++) {
        /* Four rows at once hide the latency of the sums. Past the end, the last one repeats with a weight of zero. */
        const Size row = first + 4 * (backwards ? quads - 1 - quad : quad);
        const real *a = matrix + row * n, *b = matrix + MIN(row + 1, end - 1) * n;
        const real *c = matrix + MIN(row + 2, end - 1) * n, *d = matrix + MIN(row + 3, end - 1) * n;
        real ax = 0, bx = 0, cx = 0, dx = 0;
        SUMMING(i, n, ax, bx, cx, dx) ax += a[i] * x[i], bx += b[i] * x[i], cx += c[i] * x[i], dx += d[i] * x[i];
        const real ra = residual[row] -= ax;
        const real rb = row + 1 < end ? (residual[row + 1] -= bx) : 0;
        const real rc = row + 2 < end ? (residual[row + 2] -= cx) : 0;
        const real rd = row + 3 < end ? (residual[row + 3] -= dx) : 0;
        FOR(i, n) sum[i] += (ra * a[i] + rb * b[i]) + (rc * c[i] + rd * d[i]);
    }
}

/* A^T r from the parts that the threads have made. */
static void TYPED(gather)(const Job *job, Size vector, const char *parts, Size stride, int count) {
    real *look = (real *)job->look + vector * job->n;
    memcpy(look, parts, job->n * sizeof(real));
    for (int index = 1; index < count; index++) {
        const real *part = (const real *)(parts + index * stride);
        FOR(i, job->n) look[i] += part[i];
    }
}

#undef real
#undef TYPED
#undef BITS
#undef SQRT
#undef MANTISSA_BITS
#undef EXPONENT_BIAS
#undef ROUNDER
#undef TINY
#undef LEAST_LOG
#undef LEAST_COMPLEMENT
#undef EXP_ORDER
#undef LOG_ORDER
