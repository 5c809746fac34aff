"""A model in one's own diffrax solve: another solver, an event, and an adjoint."""

import diffrax
import jax
import optimistix

import jaxepi as je

model = je.SIR(response="none")
params = {"beta": 0.4, "gamma": 0.1, "I0": 1e-4}
I = model.states.index("I")


def peak(beta):
    """The prevalence at which it stops rising, and the day."""
    own = params | {"beta": beta}
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(model),
        diffrax.Dopri5(),
        t0=0.0,
        t1=365.0,
        dt0=None,
        y0=model.start(own),
        args=own,
        stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=1e-13),
        event=diffrax.Event(
            lambda t, y, args, **_: model(t, y, args)[I], optimistix.Newton(1e-10, 1e-10)
        ),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=20),
    )
    return solution.ys[-1, I], solution.ts[-1]


(height, day), slope = jax.jit(jax.value_and_grad(peak, has_aux=True))(params["beta"])
print(f"The peak is {height:.4f}, on day {day:.2f}. Its slope in beta is {slope:.4f}.")
