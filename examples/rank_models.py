"""Ranks models of adenylate kinase against its open state, and draws the best and the worst.

The frames of a simulation stand in for predictions. The RMSD lets the two moving domains drag the
whole fit, while the TM-score's fit lays the core on the core.
"""

import matplotlib.pyplot as plt
import numpy as np
from adenylate_kinase import positions

import quatjax as qj


def main() -> np.ndarray:
    frames = positions("CA")
    models, native = frames[:90:10], frames[-1]
    tm_score, fit = qj.scores.tm_score(models, native)
    gdt_ts = qj.scores.gdt(models, native).score.mean(-1)
    rmsd, ranking = qj.numpy.rmsd(models, native), np.argsort(-tm_score)
    print("model  TM-score  GDT-TS  RMSD (Å)")
    for model in ranking:
        print(f"{model:5}  {tm_score[model]:8.3f}  {gdt_ts[model]:6.3f}  {rmsd[model]:8.2f}")

    # The view is along the direction in which the protein is thinnest.
    view = np.linalg.svd(native - native.mean(0))[2][:2].T
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    for ax, model in zip(panels, ranking[[0, -1]]):
        ax.plot(*(native @ view).T, color="0.6", linewidth=2, label="open state")
        ax.plot(*(fit[model].apply(models[model]) @ view).T, linewidth=1.3, label="fitted model")
        ax.set(title=f"model {model}: TM-score {tm_score[model]:.2f}", aspect="equal")
        ax.set_axis_off()
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.savefig("rank_models.png", dpi=130)
    print("Saved rank_models.png")
    return ranking


if __name__ == "__main__":
    main()
