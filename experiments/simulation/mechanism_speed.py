"""A batch of simulated three-axis gimbals in jaxrb, MuJoCo, MJX and heyoka, on one core.

    python experiments/simulation/mechanism_speed.py [peers] [joints]

Each gimbal has its own inertias, start and constant torque, and swings under gravity for 2 s. Each
tool gets its loosest setting that keeps every angle and rate within 1e-7 of heyoka at 1e-16. The
slow tools run only the first members, which flatters their error. `joints` times longer chains.
"""

import functools
import sys

import numpy as np
from batch_speed import best_of, fresh, timed
from scipy.spatial.transform import Rotation

MEMBERS, DURATION, TARGET = 4096, 2.0, 1e-7
TOLERANCES = [1e-7, 1e-8, 3e-9, 1e-9, 3e-10, 1e-10, 3e-11, 1e-11, 3e-12, 1e-12, 1e-13]
STEPS = [round(250 * 1.25**k) for k in range(20)]


def chains(count, joints=3):
    """Links on axes z, x, y, z and so on: inertia, mass, com, origin, axis, start and torque."""
    rng = np.random.default_rng(0)
    second = 1e-3 * rng.uniform(0.5, 2, (count, joints, 3))
    turn = Rotation.random(count * joints, rng=rng).as_matrix().reshape(count, joints, 3, 3)
    inertia = np.einsum("njab,njb,njcb->njac", turn, second.sum(2, keepdims=True) - second, turn)
    return {
        "inertia": inertia,
        "mass": rng.uniform(0.3, 0.9, (count, joints)),
        "com": rng.normal([0, 0, -0.01], 0.003, (count, joints, 3)),
        "origin": rng.normal(0, 0.003, (count, joints, 3)),
        "axis": np.eye(3)[(np.arange(joints) + 2) % 3],
        "viscous": np.full(joints, 2e-3),
        "start": rng.uniform(-1, 1, (count, 2, joints)) * np.array([[0.5], [2]]),
        "torque": rng.normal(0, 5e-3, (count, joints)),
    }


def jaxrb(work):
    import jaxrb as rb

    model = rb.Mechanism(**{k: v for k, v in work.items() if k not in ("start", "torque")})
    start = rb.MechanismState(work["start"][:, 0], work["start"][:, 1])

    def run(rtol):
        states = rb.simulate(model, start, [0, DURATION], control=work["torque"], rtol=rtol).states
        return np.hstack([np.asarray(leaf)[:, -1] for leaf in (states.angles, states.rates)])

    return run


def _mujoco_model(work, i):
    import mujoco

    spec = mujoco.MjSpec()
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_RK4
    spec.option.disableflags = (
        mujoco.mjtDisableBit.mjDSBL_CONSTRAINT | mujoco.mjtDisableBit.mjDSBL_CONTACT
    )
    body = spec.worldbody
    for j, axis in enumerate(work["axis"]):
        moments, axes = np.linalg.eigh(work["inertia"][i, j])
        turn = Rotation.from_matrix(axes * np.linalg.det(axes)).as_quat(scalar_first=True)
        body = body.add_body(
            pos=work["origin"][i, j], mass=work["mass"][i, j], ipos=work["com"][i, j], iquat=turn,
            inertia=moments, explicitinertial=True,
        )  # fmt: skip
        body.add_joint(axis=axis)
    model = spec.compile()
    model.dof_damping[:] = work["viscous"]
    return model


def mujoco(work, count=32):
    import mujoco as mj

    models = [(model := _mujoco_model(work, i), mj.MjData(model)) for i in range(count)]

    def one(i, steps):
        model, data = models[i]
        model.opt.timestep = DURATION / steps
        (data.qpos[:], data.qvel[:]), data.qfrc_applied[:] = work["start"][i], work["torque"][i]
        mj.mj_step(model, data, steps)
        return np.append(data.qpos, data.qvel)

    return lambda steps: np.array([one(i, steps) for i in range(count)])


def mjx(work, count=32):
    import jax
    import jax.numpy as jnp
    from mujoco import mjx

    models = [_mujoco_model(work, i) for i in range(count)]
    names = ("body_pos", "body_ipos", "body_iquat", "body_mass", "body_inertia", "body_subtreemass")
    fields = {name: np.stack([getattr(model, name) for model in models]) for name in names}
    first = mjx.put_model(models[0])

    def one(own, start, torque, steps):
        model = first.replace(**own, opt=first.opt.replace(timestep=DURATION / steps))
        data = mjx.make_data(first).replace(qpos=start[0], qvel=start[1], qfrc_applied=torque)
        data = jax.lax.fori_loop(0, steps, lambda _, data: mjx.step(model, data), data)
        return jnp.append(data.qpos, data.qvel)

    batch = jax.jit(jax.vmap(one, (0, 0, 0, None)))
    return lambda steps: np.asarray(
        batch(fields, work["start"][:count], work["torque"][:count], steps)
    )


def _symbolic_rate(hy, axes, viscous):
    """Newton-Euler on heyoka's expressions, with 17 parameters for each link."""
    count = len(axes)
    y = hy.make_vars(*(f"y{i}" for i in range(2 * count)))
    p = np.array([hy.par[i] for i in range(17 * count)]).reshape(count, 17)
    number = np.vectorize(hy.expression, otypes=[object])

    def cross(a, b):
        return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]

    def turned(vector, j, sign):
        a, b = (np.argmax(axes[j]) + np.array([1, 2])) % 3
        cosine, sine, result = hy.cos(y[j]), sign * hy.sin(y[j]), vector.copy()
        result[a], result[b] = (
            cosine * vector[a] - sine * vector[b],
            sine * vector[a] + cosine * vector[b],
        )
        return result

    def torques(rates, accelerations, gravity):
        zero, wrenches = number(np.zeros(3)), []
        w, dw, a = zero, zero, number(np.array([0, 0, gravity]))
        for j, axis in enumerate(number(axes)):
            inertia, mass, com, origin = p[j, :9].reshape(3, 3), p[j, 9], p[j, 10:13], p[j, 13:16]
            a = turned(a + cross(dw, origin) + cross(w, cross(w, origin)), j, -1.0)
            w, spin = turned(w, j, -1.0), axis * rates[j]
            dw, w = turned(dw, j, -1.0) + cross(w, spin) + axis * accelerations[j], w + spin
            force = (a + cross(dw, com) + cross(w, cross(w, com))) * mass
            wrenches.append([force, inertia @ dw + cross(w, inertia @ w) + cross(com, force)])
        for j in range(count - 1, 0, -1):
            force, moment = (turned(x, j, 1.0) for x in wrenches[j])
            wrenches[j - 1][0] = wrenches[j - 1][0] + force
            wrenches[j - 1][1] = wrenches[j - 1][1] + moment + cross(p[j, 13:16], force)
        return np.array(
            [moment[np.argmax(axis)] for (_, moment), axis in zip(wrenches, axes, strict=True)]
        )

    still, rates = number(np.zeros(count)), np.array(y[count:])
    rows = [torques(still, unit, 0.0) for unit in number(np.eye(count))]
    rows = [[rows[max(i, j)][min(i, j)] for j in range(count)] for i in range(count)]
    free = p[:, 16] - rates * viscous - torques(rates, still, 9.81)
    rows = [np.array([*row, value]) for row, value in zip(rows, free, strict=True)]
    for k in range(count):  # Gauss-Jordan elimination
        rows[k] = rows[k] / rows[k][k]
        rows = [row if i == k else row - rows[k] * row[k] for i, row in enumerate(rows)]
    return list(zip(y, [*rates, *(row[-1] for row in rows)], strict=True))


def heyoka(work, width=8):
    import heyoka as hy

    system, count = _symbolic_rate(hy, work["axis"], work["viscous"]), len(work["start"])
    names = ("inertia", "mass", "com", "origin", "torque")
    parameters = np.concatenate([work[n].reshape(count, 3, -1) for n in names], 2).reshape(
        count, -1
    )
    starts = work["start"].reshape(count, -1)

    @functools.cache
    def integrator(tol):
        options = {"tol": tol, "fast_math": tol > 1e-15, "compact_mode": True}
        return hy.taylor_adaptive_batch(system, starts[:width].T.copy(), **options)

    def run(tol):
        solver, ends = integrator(tol), np.empty_like(starts)
        for i in range(0, count, width):
            solver.set_time(0.0)
            solver.state[:], solver.pars[:] = starts[i : i + width].T, parameters[i : i + width].T
            solver.propagate_until(DURATION)
            ends[i : i + width] = solver.state.T
        return ends

    return run


def peers():
    work = chains(MEMBERS)
    exact, calls, lines = heyoka(work)(1e-16), [], []
    for tool, settings in (jaxrb, TOLERANCES), (heyoka, TOLERANCES), (mujoco, STEPS), (mjx, STEPS):
        run = tool(work)
        first_call = timed(run, settings[0])[0]
        for setting in settings:
            ends = run(setting)
            if (error := abs(ends - exact[: len(ends)]).max()) <= TARGET:
                break
        calls.append(functools.partial(run, setting))
        lines.append(
            (
                len(ends),
                f"{tool.__name__:7} at {setting:<6g} error {error:.0e}, first {first_call:4.1f} s",
            )
        )
    seconds = np.array(best_of(calls, 4)) / [count for count, _ in lines]
    return [
        f"{text}  time over jaxrb's {x / seconds[0]:.3g}"
        for (_, text), x in zip(lines, seconds, strict=True)
    ]


def chain(joints):
    work = chains(256, joints)
    ours, theirs = jaxrb(work), mujoco(work, 4)
    first_call = timed(ours, 1e-9)[0]
    exact = ours(1e-13)
    rtol = next(x for x in TOLERANCES if abs(ours(x) - exact).max() <= TARGET)
    steps = next(x for x in STEPS if abs(theirs(x) - exact[:4]).max() <= TARGET)
    own, other = np.array(best_of([lambda: ours(rtol), lambda: theirs(steps)], 3)) / [256, 4]
    return (
        f"{joints:2} joints: first call {first_call:3.0f} s, {1e3 * own:.3g} ms a member, "
        f"MuJoCo takes {other / own:.3g} times as long"
    )


if __name__ == "__main__":
    parts = sys.argv[1:] or ["peers", "joints"]
    if "peers" in parts:
        print(*fresh(peers), sep="\n", flush=True)
    for joints in (2, 3, 4, 6, 8) if "joints" in parts else ():
        print(fresh(chain, joints), flush=True)
