"""d3rlpy's half of `awac.py`, which runs it in d3rlpy's own environment."""

import json
import sys
import time

import d3rlpy
import gymnasium
import numpy as np
import torch


def read_episodes(path: str) -> list[d3rlpy.dataset.Episode]:
    """d3rlpy has an action for each observation, and does not learn from the last of a truncated episode."""
    arrays, episodes = np.load(path), []
    for number in range(len(arrays) // 4):
        observations, actions, rewards = (arrays[f"{name}{number}"] for name in ("observations", "actions", "rewards"))
        terminated = bool(arrays[f"terminated{number}"])
        episodes.append(d3rlpy.dataset.Episode(observations[:-1], actions, rewards[:, None], terminated))
    return episodes


def play(learner: d3rlpy.algos.AWAC, env: gymnasium.Env, seed: int) -> float:
    observation, total, ended = env.reset(seed=seed)[0], 0.0, False
    while not ended:
        observation, reward, terminated, truncated, _ = env.step(learner.predict(observation[None])[0])
        total, ended = total + float(reward), terminated or truncated
    return total


if __name__ == "__main__":
    order = json.loads(sys.argv[2])
    torch.set_num_threads(1)
    d3rlpy.seed(0)
    data = d3rlpy.dataset.create_infinite_replay_buffer(read_episodes(sys.argv[1]))
    encoder = d3rlpy.models.VectorEncoderFactory(order["hidden"])
    learner = d3rlpy.algos.AWACConfig(
        actor_learning_rate=order["rate"],
        critic_learning_rate=order["rate"],
        actor_encoder_factory=encoder,
        critic_encoder_factory=encoder,
        observation_scaler=d3rlpy.preprocessing.StandardObservationScaler(),
        batch_size=order["batch_size"],
        gamma=order["discount"],
        tau=order["target_rate"],
        lam=order["temperature"],
    ).create("cpu:0")
    learner.config.observation_scaler.fit_with_transition_picker(data.episodes, data.transition_picker)
    learner.build_with_dataset(data)
    began = time.process_time()
    learner.fit(data, order["steps"], order["steps"], logger_adapter=d3rlpy.logging.NoopAdapterFactory())
    seconds, env = time.process_time() - began, gymnasium.make(order["task"])
    print(json.dumps({"returns": [play(learner, env, seed) for seed in order["seeds"]], "seconds": seconds}))
