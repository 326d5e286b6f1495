"""The shapes of GPT-2's weights, as a realistic model with many leaves."""


def shapes(layers, width, vocabulary, positions):
    """Each weight's shape, by name."""
    matrices = {"attn.c_attn": (1, 3), "attn.c_proj": (1, 1)}
    matrices |= {"mlp.c_fc": (1, 4), "mlp.c_proj": (4, 1)}
    found = {"wte.weight": (vocabulary, width), "wpe.weight": (positions, width)}
    for norm in ["ln_f", *(f"h.{i}.ln_{j}" for i in range(layers) for j in (1, 2))]:
        found |= {f"{norm}.weight": (width,), f"{norm}.bias": (width,)}
    for layer in range(layers):
        for name, (inputs, outputs) in matrices.items():
            found[f"h.{layer}.{name}.weight"] = inputs * width, outputs * width
            found[f"h.{layer}.{name}.bias"] = (outputs * width,)
    return found
