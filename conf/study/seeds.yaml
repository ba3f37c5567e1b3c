title: The spread between seeds
method: A seed sets the initial weights and the batches; the data stays the same.
finding: Over 100 seeds (15 on `cr_full`), the band from the least to the most error at one time is about as wide as the error.
problems: [robertson, cr, cr_full, allen_cahn, cahn_hilliard]
x: seed
values: [0, 1, 2, 3, 4]
figure: band
series:
  lilan: {overrides: ["seed={x}"]}
