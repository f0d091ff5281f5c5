% Gives series.csv to Dynare, which on Octave cannot read it without a further package.
table_ = dlmread('series.csv', ',', 1, 0);
y = table_(:, 1); pie = table_(:, 2); r = table_(:, 3); p = table_(:, 4);
clear table_
