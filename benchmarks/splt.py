"""Time for one SPLT decision at size=paper on one core, beside recomputing the whole sequence. Ends with one JSON line.

The network is untrained, which changes no timing. `vs_plain` is the planner as it ships, as one graph in ONNX Runtime;
`torch_vs_plain` is the same in torch, like the plain one.
"""

import json
import statistics
import time

import torch
from plain_splt import plain_decision

from foreroad.policies.sequence import SpltDecision, example_steps
from foreroad.runs.config import compose
from foreroad.runs.experiment import check_experiment
from foreroad.runs.schema import instantiate
from foreroad.scripts.main import keep_freed_memory

ROUNDS = 41

if __name__ == "__main__":
    keep_freed_memory()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    experiment = check_experiment({"name": "splt"} | compose("splt", ["size=paper"]))
    module = instantiate(experiment.model, "model").eval()
    inputs = example_steps(SpltDecision.inputs, module.spaces, module.planner.context, 1)
    shipped, eager = module.policy().decide, module.graph().network
    history = inputs["observations"][0], inputs["actions"][0, :-1], int(inputs["steps_left"])
    cases = {
        "ours": lambda: shipped(*inputs.values()),
        "torch": lambda: eager(*inputs.values()),
        "plain": lambda: plain_decision(module.network, *history, module.planner, module.view.discount),
    }
    times, results = {name: [] for name in cases}, {}
    with torch.inference_mode():
        for _ in range(ROUNDS):
            for name, case in cases.items():
                began = time.perf_counter()
                results[name] = case()
                times[name].append(time.perf_counter() - began)
    ours, in_torch, plain = (statistics.median(times[name]) for name in cases)
    differences = [
        float((one - other).abs().max()) for one, other in zip(results["ours"], results["plain"], strict=False)
    ]
    figures = {"ms": 1e3 * ours, "plain_ms": 1e3 * plain, "vs_plain": plain / ours, "torch_vs_plain": plain / in_torch}
    rounded = {name: round(value, 2) for name, value in figures.items()}
    print(json.dumps(rounded | {"action_difference": differences[0], "return_difference": differences[1]}))
