# A chemical mechanism of your own, as in problem.file=mech.yaml problem.fuel=CH4.
# The keys are the arguments of lilan.Mechanism.
name: mechanism
file: null
fuel: null
oxidizer: O2:1,N2:3.76
mixture: null
reactor: null
delay: null
uncertain: null
T: null
p: null
phi: null
end: null
phase: null
thermo: null
transport: null

tuned:
  any:
    hparams: {depth: 3, front_width: 48, batch_size: 256, times_per_trajectory: 4}
  default:
    hparams: {steps: 24000, spread_weight: 6, width: 96, latent: 40}
    data: {train: 2048}
  step:
    hparams: {width: 24, latent: 24, learning_rate: 2e-2}
