"""The peers on the master-equation problems and on simulation."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import chains
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy.integrate import solve_ivp
from timing import Record, megabytes, timed


def extinction(peer: str) -> Record:
    size = chains.EXTINCTION_SIZE
    sys.set_int_max_str_digits(0)

    def spsolve() -> float:
        return sla.spsolve(-chains.sis_generator(size)[1:, 1:], np.ones(size))[size // 2 - 1]

    def deeptime() -> float:
        from deeptime.markov.tools.analysis import mfpt

        rate = 2.0 * size
        return mfpt(sp.csr_matrix(sp.eye_array(size + 1) + chains.sis_generator(size) / rate), 0)[size // 2] / rate

    def storm() -> Any:
        import stormpy

        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "sis.sm")
            file.write_text(
                f"ctmc\nmodule epidemic\n n : [0..{size}] init {size // 2};\n"
                f" <> 0 < n & n < {size} -> 2 * n * ({size} - n) / {size} : (n' = n + 1);\n"
                " <> 0 < n -> n : (n' = n - 1);\nendmodule\n"
            )
            program = stormpy.parse_prism_program(str(file))
        (query,) = stormpy.parse_properties("T=? [F n = 0]", program)
        model = stormpy.build_model[stormpy.Rational](program, [query])
        checked = stormpy.model_checking(model, query, environment=stormpy.environments.default(model))
        return checked[model.initial_states[0]].value

    time, record = timed({"SciPy spsolve": spsolve, "deeptime": deeptime, "Storm, exact": storm}[peer])
    return record | {"error": chains.extinction_error(time)}


def transient(peer: str) -> Record:
    size, time = chains.TRANSIENT_SIZE, float(chains.TRANSIENT_TIME)
    start = 1.0 * (np.arange(size + 1) == chains.TRANSIENT_START)

    def lsoda() -> np.ndarray:
        matrix = chains.sis_generator(size).T.tocsr()
        options = {"lband": 1, "uband": 1, "rtol": 6e-9, "atol": 1e-13}
        return solve_ivp(lambda _, p: matrix @ p, (0, time), start, "LSODA", [time], **options).y[:, 0]

    def expm_multiply() -> np.ndarray:
        return sla.expm_multiply(chains.sis_generator(size).T * time, start)

    def birdepy() -> np.ndarray:
        from birdepy import probability

        counts, parameters = np.arange(size + 1), [2, 1, 1 / size, 0]
        return probability(chains.TRANSIENT_START, counts, time, parameters, model="Verhulst", z_trunc=[0, size])[0]

    law, record = timed({"SciPy banded LSODA": lsoda, "SciPy expm_multiply": expm_multiply, "BirDePy": birdepy}[peer])
    return record | {"error": chains.transient_error(law)}


def simulation(peer: str) -> Record:
    """The seconds are for 1e8 events. A third species counts the recoveries, and so the events."""
    size = chains.SIMULATION_SIZE
    start = {"S": size // 2, "I": size // 2, "R": 0}
    if peer == "rebop":
        import rebop

        def run() -> Any:
            model = rebop.Gillespie()
            model.add_reaction(2 / size, ["S", "I"], ["I", "I"])
            model.add_reaction(1.0, ["I"], ["S", "R"])
            return model.run(start, tmax=20_000, nb_steps=10, rng=1)
    else:
        os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)  # where its build tool is
        import gillespy2

        model = gillespy2.Model(name="sis")
        model.add_species([gillespy2.Species(name, count, mode="discrete") for name, count in start.items()])
        model.add_parameter([gillespy2.Parameter("contact", str(2 / size)), gillespy2.Parameter("recovery", "1.0")])
        model.add_reaction(gillespy2.Reaction("infection", {"S": 1, "I": 1}, {"I": 2}, rate="contact"))
        model.add_reaction(gillespy2.Reaction("cure", {"I": 1}, {"S": 1, "R": 1}, rate="recovery"))
        model.timespan(np.linspace(0, 5000, 11))
        solver = gillespy2.SSACSolver(model=model)

        def run() -> Any:
            return solver.run(seed=1)[0]

    path, record = timed(run)
    events = float(2 * path["R"][-1] + path["I"][-1] - start["I"])
    return record | {"seconds": record["seconds"] * 1e8 / events}


def lattice(peer: str) -> Record:
    """Only the linear solve is timed, with the state at the centre pinned to 1."""
    rates = chains.lattice_rates()
    centre = rates.shape[0] // 2
    others = np.arange(rates.shape[0]) != centre
    matrix = sp.csc_matrix((sp.diags_array(rates.sum(1)) - rates).tocsr()[others][:, others].T)
    inflow = rates[[centre]].toarray()[0, others]

    def superlu() -> np.ndarray:
        return sla.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve(inflow)

    def pardiso() -> np.ndarray:
        import pypardiso

        return pypardiso.PyPardisoSolver().solve(matrix.tocsr(), inflow)

    solvers = {"SuperLU, tuned": superlu, "PARDISO": pardiso, "SciPy spsolve": lambda: sla.spsolve(matrix, inflow)}
    law, record = timed(solvers[peer])
    return record | {"megabytes": megabytes(), "error": chains.lattice_error(np.insert(law, centre, 1.0))}
