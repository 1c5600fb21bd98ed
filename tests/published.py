"""Published optimal-control problems, shared by the tests and the benchmarks.

Each is a function of the library module, so that it builds on the CasADi peer as well. They keep the
units of their sources and start from plain guesses. "COPS" is Dolan, More and Munson, Benchmarking
Optimization Software with COPS 3.0 (2004); "Betts" is Practical Methods for Optimal Control Using
Nonlinear Programming (2020); "Luus" is Iterative Dynamic Programming (2000).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

RAD = np.pi / 180


class Case(NamedTuple):
    build: Callable
    elements: int
    optimum: float  # of the continuous problem
    rtol: float  # within which three Radau points on those elements reach it


CASES = {}


def case(elements, optimum, rtol):
    def register(build):
        CASES[build.__name__] = Case(build, elements, optimum, rtol)
        return build

    return register


def rates(dy, p, *pairs):
    """States x' = f for each pair (x, f)."""
    for state, rate in pairs:
        p.equation(dy.der(state) == rate)


def squared_errors(dy, states, times, columns):
    return sum(
        (dy.at(x, t) - seen) ** 2
        for x, column in zip(states, columns, strict=True)
        for t, seen in zip(times, column, strict=True)
    )


@case(50, 1.012837, 1e-4)
def goddard_rocket(dy):
    """COPS 10: the highest ascent, with a singular arc."""
    p = dy.Problem(dy.Free(1.0))
    height = p.state("height", initial=1.0, bounds=(1, None))
    speed = p.state("speed", initial=0.0, bounds=(0, None), guess=lambda t: t - t * t)
    mass = p.state("mass", initial=1.0, final=0.6, bounds=(0.6, 1))
    thrust = p.control("thrust", bounds=(0, 3.5))
    net = thrust - 310 * speed**2 * np.exp(500 * (1 - height))
    rates(dy, p, (height, speed), (speed, net / mass - height**-2), (mass, -2 * thrust))
    p.maximize(dy.final(height))
    return p


@case(50, 9.14092, 2e-4)
def robot_arm(dy):
    """COPS 8: the quickest move of a sliding arm."""
    p = dy.Problem(dy.Free(1.0))
    reach = p.state("reach", initial=4.5, final=4.5, bounds=(0, 5))
    turn = p.state("turn", initial=0.0, final=120 * RAD, bounds=(-np.pi, np.pi))
    tilt = p.state("tilt", initial=45 * RAD, final=45 * RAD, bounds=(0, np.pi))
    moment = (reach**3 + (5 - reach) ** 3) / 3
    inertias = [5.0, moment * np.sin(tilt) ** 2, moment]
    for k, (position, inertia) in enumerate(zip([reach, turn, tilt], inertias, strict=True)):
        speed = p.state(f"speed{k}", initial=0.0, final=0.0)
        rates(dy, p, (position, speed))
        p.equation(inertia * dy.der(speed) == p.control(f"force{k}", bounds=(-1, 1)))
    p.minimize(p.tf)
    return p


@case(50, 5.0684801, 2e-6)
def hanging_chain(dy):
    """COPS 4: the least potential energy at a given length."""
    p = dy.Problem(1.0)
    y = p.state("y", initial=1.0, final=3.0, guess=lambda t: 1 + t * (4 * t - 2))
    slope = p.control("slope", guess=(-2.0, 6.0))
    rates(dy, p, (y, slope))
    length = np.sqrt(slope**2 + 1)
    p.subject_to(dy.integral(length) == 4)
    p.minimize(dy.integral(y * length))
    return p


@case(40, 19.872167, 4e-5)
def alpha_pinene(dy):
    """COPS 5: five rate constants from the measurements of Box, Hunter, MacGregor and Erjavec (1973)."""
    minutes = [1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
    per_cent = [
        [88.35, 76.4, 65.1, 50.4, 37.5, 25.9, 14, 4.5],
        [7.3, 15.6, 23.1, 32.9, 42.7, 49.1, 57.4, 63.1],
        [2.3, 4.5, 5.3, 6, 6, 5.9, 5.1, 3.8],
        [0.4, 0.7, 1.1, 1.5, 1.9, 2.2, 2.6, 2.9],
        [1.75, 2.8, 5.8, 9.3, 12, 17, 21, 25.7],
    ]
    p = dy.Problem(36420.0)
    a, b, c, d, e = (p.state(name, initial=100.0 * (name == "a")) for name in "abcde")
    ab, ac, cd, ce, ec = (p.parameter(f"k{k}", bounds=(0, None), guess=0.0) for k in range(5))
    rates(dy, p, (a, -(ab + ac) * a), (b, ab * a), (c, ac * a - (cd + ce) * c + ec * e))
    rates(dy, p, (d, cd * c), (e, ce * c - ec * e))
    p.minimize(squared_errors(dy, [a, b, c, d, e], minutes, per_cent))
    return p


@case(50, 0.009022292, 4e-5)
def methanol(dy):
    """COPS 13: methanol to hydrocarbons."""
    # fmt: off
    times = [0, 50, 65, 80, 123, 233, 273, 354, 397, 418, 502, 553, 681, 750, 916, 937, 1122]
    seen = [
        [1e4, 7085, 5971, 5537, 3684, 1712, 1198, 747, 529, 415, 261, 208, 85, 53, 19, 18, 6],
        [0, 1621, 1855, 1989, 2845, 3491, 3098, 3576, 3347, 3388, 3557, 3483, 3836, 3611, 3609, 3485, 3698],
        [0, 811, 965, 1198, 1535, 2097, 2628, 2467, 2884, 2757, 3167, 2954, 2950, 2937, 2831, 2846, 2899],
    ]
    # fmt: on
    p = dy.Problem(1.122)
    a, b, c = (p.state(name, initial=1.0 * (name == "a")) for name in "abc")
    k = [p.parameter(f"k{k}", bounds=(0, None), guess=1.0) for k in range(5)]
    radical = k[0] * a / (b + a * (k[1] + k[4]))
    rates(
        dy,
        p,
        (a, radical * b - a * (2 * k[1] + k[2] + k[3])),
        (b, k[2] * a + radical * (k[1] * a - b)),
    )
    rates(dy, p, (c, k[3] * a + radical * (k[4] * a + b)))
    p.minimize(
        squared_errors(dy, [a, b, c], [t / 1e3 for t in times], (np.array(seen) / 1e4).tolist())
    )
    return p


@case(30, 0.5958761, 2e-5)
def shuttle_reentry(dy):
    """Betts: the greatest crossrange, in feet, slugs and seconds."""
    p = dy.Problem(dy.Free(2000.0))
    altitude = p.state("altitude", initial=2.6e5, final=8e4, bounds=(0, None))
    east = p.state("east", initial=0.0)
    north = p.state("north", initial=0.0, bounds=(-89 * RAD, 89 * RAD))
    speed = p.state("speed", initial=25600.0, final=2500.0, bounds=(1, None))
    path = p.state("path", initial=-RAD, final=-5 * RAD, bounds=(-89 * RAD, 89 * RAD))
    course = p.state("course", initial=90 * RAD)
    attack = p.control("attack", bounds=(-90 * RAD, 90 * RAD), guess=17 * RAD) / RAD
    bank = p.control("bank", bounds=(-89 * RAD, RAD), guess=-45 * RAD)
    radius = altitude + 20902900.0
    gravity = 1.4076539e16 / radius**2
    pressure = 0.002378 / 2 * 2690 * 32.174 / 203000 * speed**2 * np.exp(altitude / -23800)
    lift = pressure * (0.029244 * attack - 0.20704)
    drag = pressure * (0.07854 + attack * (6.21408e-4 * attack - 6.1592e-3))
    turning = speed / radius * np.cos(path)
    rates(
        dy,
        p,
        (altitude, speed * np.sin(path)),
        (east, turning * np.sin(course) / np.cos(north)),
        (north, turning * np.cos(course)),
        (speed, -gravity * np.sin(path) - drag),
        (path, turning + (lift * np.cos(bank) - gravity * np.cos(path)) / speed),
        (
            course,
            turning * np.sin(course) * np.tan(north) + lift * np.sin(bank) / (speed * np.cos(path)),
        ),
    )
    p.maximize(dy.final(north))
    return p


@case(200, 1.330807, 2e-4)
def hypersensitive(dy):
    """Rao and Mease (2000): a layer at each end of a long horizon."""
    p = dy.Problem(50.0)
    x, u = p.state("x", initial=1.5, final=1.0), p.control("u")
    rates(dy, p, (x, u - x**3))
    p.minimize(dy.integral(0.5 * (u**2 + x**2)))
    return p


@case(50, 12.873889, 4e-5)
def pendulum_index3(dy):
    """Betts: a pendulum in Cartesian coordinates, with the rod's length imposed directly."""
    p = dy.Problem(3.0)
    box = (-5, 5)
    x, y = (
        p.state("x", initial=1.0, final=0.0, bounds=box),
        p.state("y", initial=0.0, bounds=box, guess=(0.0, -1.0)),
    )
    vx, vy = (
        p.state("vx", initial=0.0, final=0.0, bounds=box),
        p.state("vy", initial=0.0, bounds=box),
    )
    pull, push = 2 * p.algebraic("tension", bounds=(-1, 15), guess=5.0), p.control("push")
    rates(dy, p, (x, vx), (y, vy), (vx, push * y - pull * x), (vy, -push * x - pull * y - 9.81))
    p.equation(x * x + y * y == 1)
    p.minimize(dy.integral(push**2))
    return p


@case(25, 5152.0731, 2e-5)
def tuberculosis(dy):
    """Jung, Lenhart and Feng (2002): treating two strains among 30,000 people."""
    p = dy.Problem(5.0)
    start = {
        "well": 19e3,
        "cured": 250.0,
        "latent": 9e3,
        "ill": 1e3,
        "latent2": 500.0,
        "ill2": 250.0,
    }
    well, cured, latent, ill, latent2, ill2 = (p.state(n, initial=v) for n, v in start.items())
    finding, holding = (p.control(name, bounds=(0.05, 0.95)) for name in ("finding", "holding"))
    death, first, second, dropouts = 0.0143, ill * 13 / 3e4, ill2 * 0.029 / 3e4, ill * (1 - holding)
    rates(
        dy,
        p,
        (well, 3e4 * death - well * (death + first + second)),
        (cured, ill + 2 * finding * latent - dropouts / 2 - cured * (death + first + second)),
        (
            latent,
            first * (well + cured) + 0.4 * dropouts - latent * (death + second + 0.5 + 2 * finding),
        ),
        (ill, latent / 2 - ill * (1 + death)),
        (latent2, second * (well + cured + latent) + 0.1 * dropouts - latent2 * (1 + death)),
        (ill2, latent2 - death * ill2),
    )
    p.minimize(dy.integral(latent2 + ill2 + 25 * (finding**2 + 10 * holding**2)))
    return p


@case(50, 4.0, 2e-5)
def bryson_denham(dy):
    """Bryson, Denham and Dreyfus (1963): a second-order state limit l, with the cost 4 / (9 l)."""
    p = dy.Problem(1.0)
    x, v = (
        p.state("x", initial=0.0, final=0.0, bounds=(None, 1 / 9)),
        p.state("v", initial=1.0, final=-1.0),
    )
    u = p.control("u")
    rates(dy, p, (x, v), (v, u))
    p.minimize(dy.integral(0.5 * u * u))
    return p


@case(50, 1.420314, 4e-5)
def moon_lander(dy):
    """Meditch (1964): a soft landing on the least fuel."""
    p = dy.Problem(dy.Free(1.5))
    height, speed = (
        p.state("height", initial=1.0, final=0.0),
        p.state("speed", initial=-0.783, final=0.0),
    )
    mass, thrust = (
        p.state("mass", initial=1.0, bounds=(0.01, None)),
        p.control("thrust", bounds=(0, 1.227)),
    )
    rates(dy, p, (height, speed), (speed, thrust / mass - 1), (mass, thrust / -2.349))
    p.minimize(dy.integral(thrust))
    return p


@case(200, 19.4318, 4e-4)
def robbins(dy):
    """Robbins (1980): a third-order state limit that is touched again and again."""
    p = dy.Problem(10.0)
    x = p.state("x", initial=1.0, final=0.0, bounds=(0, None))
    v, a, jerk = (
        p.state("v", initial=-2.0, final=0.0),
        p.state("a", initial=0.0, final=0.0),
        p.control("jerk"),
    )
    rates(dy, p, (x, v), (v, a), (a, jerk))
    p.minimize(dy.integral(0.5 * jerk**2 + 3 * x))
    return p


@case(25, 0.13309573, 2e-5)
def luus_cstr(dy):
    """Luus and Cormack (1972): cooling a stirred tank; the other local optimum is 0.24425."""
    p = dy.Problem(0.78)
    warmth, excess, u = (
        p.state("warmth", initial=0.09),
        p.state("excess", initial=0.09),
        p.control("u"),
    )
    reaction = np.exp(25 * warmth / (2 + warmth)) * (0.5 + excess)
    rates(dy, p, (warmth, reaction - (0.25 + warmth) * (u + 2)), (excess, 0.5 - reaction - excess))
    p.minimize(dy.integral(warmth**2 + excess**2 + u**2 / 10))
    return p


@case(50, 0.6108029, 4e-5)
def consecutive_reactions(dy):
    """Ray (1981): the temperature that gives most B in A -> B -> C."""
    p = dy.Problem(1.0)
    a, b = p.state("a", initial=1.0), p.state("b", initial=0.0)
    kelvin = p.control("kelvin", bounds=(298, 398))
    first, second = (p.algebraic(name, guess=1.0) for name in ("first", "second"))
    p.equation(first == 4e3 * np.exp(-2500 / kelvin))
    p.equation(second == 6.2e5 * np.exp(-5000 / kelvin))
    rates(dy, p, (a, -first * a * a), (b, first * a * a - second * b))
    p.maximize(dy.final(b))
    return p


@case(44, 21.757523, 1e-2)
def photochemical_cstr(dy):
    """Jensen (1964), as in Luus: four controls held over 11 periods; several local optima."""
    p = dy.Problem(0.2)
    start = [0.1883, 0.2507, 0.0467, 0.0899, 0.1804, 0.1394, 0.1046]
    x = [p.state(f"x{k}", initial=value) for k, value in enumerate(start)]
    u = [
        p.control(f"u{k}", bounds=(0, most), profile=dy.PiecewiseConstant(11))
        for k, most in enumerate([20, 20, 6, 4])
    ]
    flow = u[0] + u[1] + u[2]
    r = [17.6 * x[0] * x[1], 73 * x[1] * x[2], 51.3 * x[3] * x[4], 23 * x[0] * x[5] * u[3]]
    made = [
        u[0] - r[0] - r[3],
        u[1] - r[0] - 2 * r[1],
        u[2] - r[1],
        2 * r[0] - r[2],
        3 * r[1] - r[2],
        2 * r[2] - r[3],
        2 * r[3],
    ]
    rates(dy, p, *((state, gain - flow * state) for state, gain in zip(x, made, strict=True)))
    sales = flow * (5.8 * x[0] + 23 * x[3] + 11 * x[4] + 28 * x[5] + 35 * x[6])
    p.maximize(dy.integral(sales - (5.8 * u[0] + 3.7 * u[1] + 4.1 * u[2] + 5 * u[3] ** 2 + 0.099)))
    return p


@case(100, 87.9965, 1e-2)
def penicillin(dy):
    """Lim and others (1986), as in Luus: a stiff fed batch; several local optima."""
    p = dy.Problem(132.0)
    biomass = p.state("biomass", initial=1.5, bounds=(0, 40), guess=(1.5, 30.0))
    drug = p.state("drug", initial=0.0, guess=(0.0, 8.0))
    food, litres = (
        p.state("food", initial=0.0, bounds=(0, 25)),
        p.state("litres", initial=7.0, final=10.0),
    )
    inflow = p.control("feed", bounds=(0, 50), guess=10.0, profile=dy.PiecewiseConstant(20)) / 500
    growing = 0.11 * food / (food + 0.006 * biomass)
    making = 0.0055 * food / (1e-4 + food + 10 * food**2)
    eating = growing / 0.47 + making / 1.2 + 0.029 * food / (1e-4 + food)
    thinning = inflow / litres
    rates(
        dy,
        p,
        (biomass, biomass * (growing - thinning)),
        (drug, making * biomass - drug * (thinning + 0.01)),
    )
    rates(dy, p, (food, thinning * (500 - food) - eating * biomass), (litres, inflow))
    p.maximize(dy.final(drug * litres))
    return p
