"""The Gibbs sampler's moves of the random effects: those of groups, and of shared errors.

Everything is in standard units, and theta stands for all the parameters but the effects. Between
a variable and a distribution, "~" means "is drawn from".

The model (`layout`, `effects`, `linear_map`)
    The likelihood l(phi) of one group's points depends on a vector phi of *group parameters*: its
    heights (the responses' means at x = 0), slopes, log scatters, means of the true covariates,
    and so on. As in any mixed model,

        phi = beta(theta) + b,      b = c(theta) + Lambda(theta) z,      z ~ N(0, I).

    beta is the fixed part, and b the random part. Only the *varying* group parameters, which come
    first, have a random part. It has mean c and covariance Lambda Lambda'. The chain's state is z,
    the whitened effects. (The z of a free group's scatter has another prior.)

The normal approximation (`information`, `expansion`, `scores`, `conditional`)
    Tuning expands each group's log likelihood, with a score s and a Fisher information H:

        log l(phi) ≈ constant + s' phi - phi' H phi / 2.

    So s is the gradient of that quadratic at phi = 0. Below, Lambda and c have rows of zeros for
    the group parameters that do not vary.

    For any theta, z | theta, data is then roughly normal, with precision and mean

        P = I + Lambda' H Lambda = C C',      mu = P^-1 Lambda' (s - H (beta + c)),

    where C is lower triangular. With L = C'^-1, define the *partially non-centred* effects w by

        z = mu(theta) + L(theta) w,      det(dz / dw) = det L = 1 / prod_j C_jj.

    They are roughly N(0, I), whatever theta is. To hold w fixed is to hold phi fixed in a group
    that is well measured, and z in one that is not (Papaspiliopoulos, Roberts and Skold 2007).

The move of theta (`updates`)
    The line's elliptical slice move changes theta with w fixed, so its target is

        p(theta | w, data)  ∝  p(theta) prod over groups of l(phi) p(z) det L(theta).

    Were the approximation exact, this would be the posterior with the effects integrated out.

The move of z (`metropolis`)
    Given theta the groups are independent, and each makes a Metropolis-Hastings step in w. The
    proposal is reversible with respect to a Student-t density t(w), and so is accepted with chance

        min(1, r(proposed w) / r(w)),      r(w) = l(phi) p(z) / t(w).

    Both moves use the exact l (`point_fields`, `group_likelihood`). A poor s or H only slows them.

The draw of a covariance between groups (`centred`)
    It is conjugate given phi, which it leaves as it is.

Shared errors (`amplitudes`, `shared_sizes`, `shared`)
    A shared error with one mode for each group is one more group parameter. The other modes shift
    the measurements by V a, and their amplitudes have the prior a ~ N(0, S^2), with S diagonal.
    V has a column for each mode. S holds each mode's size, which is 1 unless it is fitted, so here
    a is the size times the standard normal amplitude.
    Given the labels, and with the true values integrated out, the residuals e are normal with a
    precision J that is block diagonal by point. So the amplitudes' conditional is exactly

        a ~ N(Q^-1 V' J e, Q^-1),      Q = S^-2 + V' J V,      with e taken at a = 0.

    Where the true covariates follow a shared error's matrix, their amplitudes join a, and
    `covariate_amplitudes` moves their covariance.

`assembly` chooses the updates that a model needs.
"""
