# The paper's solver, nonlinear with E free: torch-mlm unmix CUBE -n M --config configs/paper.yaml
method: bcd
tol: 1e-3
max_steps: 1000
