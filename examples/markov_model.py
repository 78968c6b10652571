"""The paper's 2×2 model: two cars on {0, 1}, each staying put with probability 0.9."""

from mixlane import hmm

STEPS = 3
stay = [[0.9, 0.1], [0.1, 0.9]]
plain = hmm.Model(alice=[0, 1], bob=[0, 1], transitions=(stay, stay))

print("Budget  Worst case  States known (H_r)  Model known  Lemma 1")
for budget in (0.0, 0.3, 0.75):
    model = plain.with_optimal_channel(budget, STEPS)
    print(
        f"{budget:6.2f}  {model.worst_case(STEPS).bits:10.6f}  {model.lower_bound(STEPS):18.6f}  "
        f"{model.entropy(STEPS).bits:11.6f}  {model.stepwise_sum(STEPS):7.3f}"
    )

bits, error = plain.entropy(100, seed=1)
print(f"\nOver 100 steps, the eavesdropper who knows only the model lacks {bits:.1f} ± {error:.1f} bits.")

# Knowing where the cars start names the senders, until the cars meet.
known_start = hmm.Model([0, 1], [0, 1], (stay, stay), start=[0, 1, 0, 0])
trip = known_start.sample(8, seed=1)
print("\nAlice first:", trip.alice_first.astype(int))
print("Posterior:  ", known_start.posteriors(trip.messages).round(2))
