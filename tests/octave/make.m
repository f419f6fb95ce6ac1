% Writes the files in this folder: octave-cli make.m
save_header_format_string('# Created by Octave');
downlink = [1.25e-5 3.1e-6 7.5e-6; 2.25e-5 4.1e-6 9e-7];
uplink = [2.5e-5 4.75e-6 1.125e-5; 1.5e-5 1.75e-6 3e-6];
user = {'Zoë', 'far node', 'René'};
weights = 1:3;
noise = 1e-13;
note = "two\nlines";
nothing = [];
h = reshape(sqrt(downlink) * exp(1i), 2, 1, 3);
by_cell = {downlink(1, :), downlink(2, :)'};
runs = struct('g', {downlink(1, :), downlink(2, 1:2)}, 'p_avg', {1, 2});
within = {struct('k', downlink(1, :)), struct('k', downlink(2, :))};
many = num2cell((1:12)' * [1 2], 2);
save -text text.mat
save -hdf5 hdf5.mat
save -v7 v7.mat
