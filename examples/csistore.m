function [result, varargout] = csistore(action, varargin)
%CSISTORE Upload channels, compress them and ask for SINR, from MATLAB or Octave.
%   Users, stations, codebook entries and resource blocks count from 1 here. A PMI counts from 0,
%   as in the standard.
%   Needs curl, which current systems ship.
%
%   dataset = csistore('upload', H, 'delays', tau, 'serving', serving)
%       H is user x station x rx x tx x path; delays and dopplers are user x station x path.
%       'name' labels it. Above 256 MiB, or with 'link_by_link', true, H is not sent as one file:
%       small links go in blocks of about 4 MB, and large ones alone.
%       'domain', 'direction', 'delay_unit' and 'axes' are the import parameters. Channels are
%       downlink, unless 'direction' is 'uplink': H is then station x user x rx x tx x path.
%       What the service had to assume comes as the warning csistore:assumed.
%   dataset = csistore('upload', H, 'frequencies', hertz, 'times', seconds)
%       With 'frequencies' or 'subcarrier_spacing' the fifth axis of H holds those samples, except
%       that paths with 'delays' are evaluated at 'frequencies'. With 'times' or
%       'snapshot_interval' snapshots are a sixth axis, which delays and dopplers may end with too.
%       'times' are in 'time_unit' (s, ms, us or ns), by default seconds.
%   dataset = csistore('append', dataset, H, 'times', seconds)
%       Adds snapshots to a time series, until it is compressed. Takes the options of 'upload'.
%       Without 'times' they follow the last one at 'snapshot_interval', by default the data set's.
%   compression = csistore('compress', dataset, 'noise_power', 2.5e-14, 'streams', 2)
%       Takes the conditions, and max_sinr_error, scope, max_link_error, model and so on.
%       Here stream_power is one number: the most that a slot will give a stream.
%   sinr = csistore('sinr', compression, 'noise_power', 2.5e-14, 'streams', 2, 'users', [1 3])
%       sinr is time x frequency x user x stream. A dataset gives exact values.
%       Takes the fields of a slot: stream_power (time x frequency x user x stream), precoder,
%       codebook (entry x tx x stream), codebook_index (time x frequency x user), and so on.
%   [sinr, effective] = csistore('sinr', compression, ..., 'eesm_beta', beta)
%       effective is the linear effective SINR, as time x user.
%   reports = csistore('csi', compression, 'panel', [4 4], 'noise_power', 2.5e-14)
%       Each user's NR report, as a struct: rank (time x user), pmi (time x subband x user x 4),
%       rate and effective_sinr (time x subband x user), users, and with 'cqi_thresholds_db' cqi.
%       Takes port_map (tx x port), times, frequencies, subband_size, ranks, and so on.
%   [sinr, effective] = csistore('grants', compression, 'noise_power', 2.5e-14, ...
%           'frequencies', hertz, 'user', [1 3], 'first_block', [1 17], 'blocks', [16 16], ...
%           'panel', [4 4], 'pmi', [5 2 0 1; 0 7 0 3], 'eesm_beta', beta)
%       The SINR of one slot, as grant x block x stream. A grant starts at hertz(first_block).
%       Takes time, rank, power, port_map, or weights (grant x tx x stream) in place of a PMI.
%       effective needs 'eesm_beta', and is a row with one value for each grant.
%   gains = csistore('gains', compression, 'users', [1 3], 'stations', 2)
%       gains is the mean of |H|^2 over antenna pairs, as time x frequency x user x station.
%   [a, tau, dopplers] = csistore('paths', compression, 'times', [0 1e-3], 'users', [1 3])
%       The gains a are 1 x user x rx x station x tx x path x time, as in Sionna. The delays tau,
%       in seconds, and the dopplers, in hertz, are 1 x user x station x path.
%   file = csistore('export', compression, 'drop.zarr.zip')
%       Saves a compression as an archive.
%   compression = csistore('import', 'drop.zarr.zip', 'name', 'drop 1')
%       Puts an archive into the service, as a finished compression. 'name' is optional.
%
%   The environment variables CSISTORE_URL and CSISTORE_API_KEY say where the service is.
%   Bodies are MAT files, because jsonencode can round a noise power to zero.

action = lower(char(action));
fields = struct();
for k = 2 + any(strcmp(action, {'append', 'export'})):2:numel(varargin)
    fields.(varargin{k}) = varargin{k + 1};
    if isa(varargin{k + 1}, 'string')  % a MAT file holds it as an object that only MATLAB reads
        fields.(varargin{k}) = char(varargin{k + 1});
    end
end
from_one = {'users', 'stations', 'serving', 'codebook_index', 'user', 'first_block'};
for name = intersect(fieldnames(fields)', from_one)
    fields.(name{1}) = double(fields.(name{1})) - 1;
end
outputs = {action};  % of a query, the arrays of its answer
if strcmp(action, 'paths')
    outputs = {'a', 'tau', 'dopplers'};
elseif any(strcmp(action, {'sinr', 'grants'}))
    outputs = {'sinr', 'effective_sinr'};
    outputs = outputs(1:1 + isfield(fields, 'eesm_beta'));
end
if nargout > numel(outputs)
    error('csistore:action', ...
          'Only paths gives three outputs, and sinr or grants with eesm_beta two.');
end

switch action
    case {'upload', 'append'}
        if strcmp(action, 'upload')
            result = upload(varargin{1}, fields);
        else
            result = append_snapshots(varargin{1}, varargin{2}, fields);
        end
        warn('assumed', result);
        result.serving = result.serving + 1;
        result.path = ['/v1/datasets/' result.id];
    case 'compress'
        names = fieldnames(fields)';
        for name = names(~cellfun(@isempty, regexp(names, '^(noise|stream|interference)')))
            fields.conditions.(name{1}) = fields.(name{1});
            fields = rmfield(fields, name{1});
        end
        result = request('POST', [varargin{1}.path '/compressions'], fields);
        warn('assumed', result);
        path = ['/v1/compressions/' result.id];
        while any(strcmp(result.status, {'queued', 'running'}))
            result = request('GET', [path '?wait=5']);
        end
        if strcmp(result.status, 'failed')
            error('csistore:failed', '%s', result.error);
        end
        result.path = path;
    case 'export'
        result = char(varargin{2});
        write_bytes(result, request('GET', [varargin{1}.path '/archive']));
    case 'import'
        archive = read_bytes(char(varargin{1}));
        result = request('POST', ['/v1/compressions/import' query_string(fields)], archive);
        warn('assumed', result);
        result.path = ['/v1/compressions/' result.id];
    case 'csi'
        result = request('POST', [varargin{1}.path '/csi?format=mat'], fields);
        warn('unverified', result);
        result.users = result.users + 1;
    case {'sinr', 'grants', 'gains', 'paths'}
        answer = request('POST', [varargin{1}.path '/' action '?format=mat'], fields);
        warn('unverified', answer);
        result = answer.(outputs{1});
        for k = 2:nargout
            if ~isfield(answer, outputs{k})
                error('csistore:refused', 'The service answers without %s. Upgrade it.', outputs{k});
            end
            varargout{k - 1} = answer.(outputs{k});
        end
    otherwise
        error('csistore:action', ['The actions are upload, append, compress, export, import, ' ...
                                  'sinr, csi, grants, gains and paths.']);
end
end

function warn(kind, answer)
if isfield(answer, 'warnings')
    for k = 1:numel(answer.warnings)
        warning(['csistore:' kind], '%s', answer.warnings{k});
    end
end
end

function dataset = upload(H, fields)
[name, fields] = take(fields, 'name', '');
name = char(name);
is_series = any(isfield(fields, {'times', 'snapshot_interval'}));
is_response = any(isfield(fields, {'frequencies', 'subcarrier_spacing'}));
[apart, fields, options] = plan(H, fields, is_response, is_series);
if apart
    dataset = upload_links(H, name, fields, options, is_series);
    return
end
options.index_base = '0';
options.name = name;
fields.channels = H;
dataset = request('POST', ['/v1/datasets/import' query_string(options)], fields);
end

function dataset = append_snapshots(dataset, H, fields)
is_response = ~isempty(dataset.frequencies);
if is_response && isfield(fields, 'delays')
    fields.frequencies = dataset.frequencies;
end
[apart, fields, options] = plan(H, fields, is_response, true);
if isfield(options, 'frequencies')
    options = setfield(rmfield(options, 'frequencies'), 'evaluate', 'true');
end
path = dataset.path;
if ~apart
    fields.channels = H;
    dataset = request('POST', [path '/snapshots' query_string(options)], fields);
    return
end
[room, fields, options] = coordinates(fields, options, {'times', 'snapshot_interval'});
sizes = link_sizes(H);
room.snapshots = sizes(4);
dataset = request('POST', [path '/snapshots'], room);
% Another writer may have appended since, so the last snapshots are only a guess.
first = take(dataset, 'first_snapshot', dataset.snapshots - sizes(4));
options.first_snapshot = sprintf('%d', first);
put_links(dataset, H, fields, options);
dataset = request('GET', path);
end

function [apart, fields, options] = plan(H, fields, is_response, is_series)
% Whether to send H in blocks of links, the variables beside H, and the parameters as text.
% A -v7 file cannot hold 2 GB, and the service reads one into memory whole.
largest_file = 2^28;
held = whos('H');
[apart, fields] = take(fields, 'link_by_link', held.bytes > largest_file);
fields = times_in_seconds(fields);
options = struct();
for key = {'axes', 'domain', 'direction', 'delay_unit', 'time_unit', 'delays', 'dopplers'}
    if isfield(fields, key{1}) && ischar(fields.(key{1}))  % as text, delays name a variable
        [options.(key{1}), fields] = take(fields, key{1}, '');
    end
end
evaluated = isfield(fields, 'frequencies') && isfield(fields, 'delays');
for key = [{'subcarrier_spacing', 'snapshot_interval'}, repmat({'frequencies'}, 1, evaluated)]
    if isfield(fields, key{1})
        [value, fields] = take(fields, key{1}, []);
        options.(key{1}) = regexprep(sprintf('%.17g,', value), ',$', '');
    end
end
whole_axes = isfield(options, 'axes') && numel(strsplit(options.axes, ',')) > 3 + is_series;
apart = apart && (isnumeric(H) || iscell(H)) && ~whole_axes;
if (is_response || is_series) && ~isfield(options, 'axes')
    thirds = {'path', 'frequency'};
    names = [{'user', 'station', 'rx', 'tx'}, thirds(1 + (is_response && ~evaluated))];
    names = [names(1 + 2 * apart:end), repmat({'snapshot'}, 1, is_series)];
    options.axes = strjoin(names, ',');
end
end

function fields = times_in_seconds(fields)
% A data set that is sent in blocks declares its times in seconds.
if all(isfield(fields, {'times', 'time_unit'}))
    [unit, fields] = take(fields, 'time_unit', '');
    seconds = [1, 1e-3, 1e-6, 1e-9];
    seconds = seconds(strcmpi(unit, {'s', 'ms', 'us', 'ns'}));
    if isempty(seconds)
        error('csistore:refused', 'time_unit must be s, ms, us or ns.');
    end
    fields.times = double(fields.times) * seconds;
end
end

function [found, fields, options] = coordinates(fields, options, names)
% What a data set declares once, taken out of what goes with each link.
found = struct();
for key = names
    if isfield(fields, key{1})
        [found.(key{1}), fields] = take(fields, key{1}, []);
    elseif isfield(options, key{1})
        found.(key{1}) = str2double(strsplit(options.(key{1}), ','));
        options = rmfield(options, key{1});
    end
end
end

function order = sides(options)
% Where the user's side and the station's are, among links and among antennas.
order = [1 2];
if isfield(options, 'direction') && strcmpi(options.direction, 'uplink')
    order = [2 1];
end
end

function sizes = link_sizes(H)
% The largest link's rx, tx, paths or frequencies, and snapshots.
if iscell(H)
    sizes = arrayfun(@(axis) max(cellfun('size', H(:), axis)), 1:4);
else
    sizes = arrayfun(@(axis) size(H, axis), 3:6);
end
end

function text = query_string(options)
text = '';
for key = fieldnames(options)'
    if ~isempty(options.(key{1}))
        text = [text '&' key{1} '=' sprintf('%%%02X', unicode2native(options.(key{1}), 'UTF-8'))];
    end
end
text = regexprep(text, '^&', '?');
end

function dataset = upload_links(H, name, fields, options, is_series)
% As with one file, the result is a whole data set or none.
[order, sizes] = deal(sides(options), link_sizes(H));
if isfield(options, 'frequencies')
    options.evaluate = 'true';
end
[declared, fields, options] = coordinates(fields, options, ...
    {'frequencies', 'subcarrier_spacing', 'times', 'snapshot_interval'});
[declared.users, declared.stations] = deal(size(H, order(1)), size(H, order(2)));
[declared.rx_antennas, declared.tx_antennas] = deal(sizes(order(1)), sizes(order(2)));
if ~isfield(options, 'evaluate')
    declared.paths = sizes(3);
end
if is_series
    declared.snapshots = sizes(4);
end
[serving, fields] = take(fields, 'serving', []);
if ~isempty(serving)
    declared.serving = serving(:);
end
if ~isempty(name)
    declared.name = name;
end
dataset = request('POST', '/v1/datasets', exact_json(declared));
path = ['/v1/datasets/' dataset.id];
try
    put_links(dataset, H, fields, options);
catch problem
    exchange('DELETE', path, [], new_key());
    rethrow(problem);
end
dataset = request('GET', path);
end

function text = exact_json(fields)
% With all the digits of its numbers, which jsonencode may round.
entries = fieldnames(fields)';
for k = 1:numel(entries)
    value = fields.(entries{k});
    if ischar(value)
        value = jsonencode(value);
    else
        value = ['[' regexprep(sprintf('%.17g,', value), ',$', '') ']'];
    end
    entries{k} = ['"' entries{k} '":' value];
end
text = ['{' strjoin(entries, ',') '}'];
end

function put_links(dataset, H, fields, options)
% Fill a data set with H, in blocks of about 4 MB as the service holds them.
sizes = link_sizes(H);
link_bytes = 8 * prod(sizes([1 2 4])) * max(sizes(3), dataset.paths) + 100;
if ~(isfield(options, 'axes') && ~isempty(strfind(options.axes, 'frequency')))
    sizes(3) = 1;
end
fields.channel = H;
network = struct('path', ['/v1/datasets/' dataset.id], 'fields', fields, 'options', options, ...
                 'empty_link', sizes);
put_block(network, 1:dataset.users, 1:dataset.stations, max(1, floor(2^22 / link_bytes)));
end

function most = put_block(network, users, stations, most)
% Send these links, at most so many in a request. A block that is refused is sent again in halves,
% down to single links. So an error names its link, and the upload also gets past a proxy with a
% small limit and into a service that takes no blocks.
count = numel(users) * numel(stations);
if count <= most
    if put_file(network, users, stations)
        return
    end
    most = ceil(count / 2);
end
if numel(stations) > 1
    for part = even_parts(stations, max(1, floor(most / numel(users))))
        most = put_block(network, users, part{1}, most);
    end
else
    for part = even_parts(users, most)
        most = put_block(network, part{1}, stations, most);
    end
end
end

function parts = even_parts(numbers, longest)
count = ceil(numel(numbers) / longest);
parts = mat2cell(numbers, 1, diff(floor(numel(numbers) * (0:count) / count)));
end

function stored = put_file(network, users, stations)
% One request. A block that is refused is not stored, and a single link that is raises the error.
[options, is_single] = deal(network.options, isscalar(users) && isscalar(stations));
place = {users, stations};
place = place(sides(options));
links = [size(network.fields.channel, 1), size(network.fields.channel, 2)];
file = structfun(@(x) share(x, place{:}, links), network.fields, 'UniformOutput', false);
if is_single
    route = sprintf('/links/%d/%d', users - 1, stations - 1);
    [is_empty, pair] = deal(isempty(file.channel), []);
else
    route = '/links';
    options.first_user = sprintf('%d', users(1) - 1);
    options.first_station = sprintf('%d', stations(1) - 1);
    if isfield(options, 'axes')
        options.axes = ['user,station,' options.axes];
    elseif iscell(file.channel) && isrow(file.channel)  % which could be users or stations
        options.axes = 'user,station,rx,tx,path';
    end
    is_empty = iscell(file.channel) && all(cellfun('isempty', file.channel(:)));
    pair = cellfun('length', place);
end
if is_empty  % cells with nothing in them are sent as zeros
    file = structfun(@(x) zeros([pair 1 1]), file, 'UniformOutput', false);
    file.channel = zeros([pair network.empty_link]);
end
stored = is_single || ~has_link_of_nan(file);
try
    if stored
        request('PUT', [network.path route query_string(options)], file);
    end
catch problem
    if is_single
        error(struct('identifier', problem.identifier, 'message', ...
                     sprintf('User %d, station %d: %s', users, stations, problem.message)));
    elseif ~strcmp(problem.identifier, 'csistore:refused')
        rethrow(problem);
    end
    stored = false;
end
end

function x = share(x, rows, columns, links)
% These links' share of a variable. What does not start with user x station is common to all.
% A single link has no axes for user and station.
shape = size(x);
if ~isequal(shape(1:2), links)
    return
elseif ~(isscalar(rows) && isscalar(columns))
    x = reshape(x(rows, columns, :), [numel(rows), numel(columns), shape(3:end)]);
elseif iscell(x)
    x = x{rows, columns};
else
    x = reshape(x(rows, columns, :), [shape(3:end), 1, 1]);
end
end

function found = has_link_of_nan(file)
% Whether a link is NaN throughout, with no delays to say that it has no paths. The service
% refuses that as a failed simulation, but only if the link comes alone.
if any(isfield(file, {'delays', 'dopplers'}))
    found = false;
elseif iscell(file.channel)
    found = cellfun(@(x) isnumeric(x) && ~isempty(x) && all(isnan(x(:))), file.channel);
else
    found = all(isnan(file.channel(:, :, :)), 3);
end
found = any(found(:));
end

function [value, fields] = take(fields, name, value)
if isfield(fields, name)
    value = fields.(name);
    fields = rmfield(fields, name);
end
end

function answer = request(method, path, fields)
% Send a struct as a MAT file, or text or bytes as they are. The idempotency key makes retries safe.
retries = 6;
[key, body] = deal(new_key(), []);
if nargin > 2
    body = [tempname() '.mat'];
    cleanup = onCleanup(@() remove({body}));
    if isequal(fields, struct())  % which save cannot write
        write_text(body, '{}');
    elseif isstruct(fields)
        save(body, '-struct', 'fields', '-v7');
    elseif isa(fields, 'uint8')
        write_bytes(body, fields);
    else
        write_text(body, fields);
    end
    longest_path = 4000;  % nginx and Apache refuse a request line of over 8 kB
    if numel(path) > longest_path
        [path, query] = strtok(path, '?');
        wrap_in_form(body, query(2:end));
    end
end
for attempt = 0:retries
    [answer, problem, passing] = exchange(method, path, body, key);
    kind = regexp(path, '^/v1/(dataset|compression)s/import', 'tokens', 'once');
    if passing && ~isempty(kind)
        id = imported(key, kind{1});
        if ~isempty(id)
            answer = request('GET', ['/v1/' kind{1} 's/' id]);
            return
        end
    end
    if isempty(problem)
        return
    elseif ~passing || attempt == retries
        error(problem);
    end
    pause(0.1 * 2^attempt);
end
end

function wrap_in_form(name, query)
% Rewrite a file as a form of two parts: the parameters, and what the file held.
content = read_bytes(name);
[~, random] = fileparts(tempname());
boundary = ['--csistore-' random];
part = '%s\r\nContent-Disposition: form-data; name="%s"\r\n\r\n';
file = fopen(name, 'w');
fprintf(file, [part '%s\r\n' part], boundary, 'query_string', query, boundary, 'file');
fwrite(file, content);
fprintf(file, '\r\n%s--\r\n', boundary);
fclose(file);
end

function id = imported(key, kind)
% An import goes on when its answer is lost. Wait for it, and give the id of the dataset or the
% compression, whichever kind says, if it made one.
[found, problem] = exchange('GET', '/v1/imports', [], key);
while isempty(problem) && strcmp(found.status, 'running')
    pause(0.5);
    [found, problem] = exchange('GET', '/v1/imports', [], key);
end
id = '';
if isempty(problem)
    id = take(found, [kind '_id'], '');
end
end

function key = new_key()
% Not from rand, whose state is the simulation's.
[~, name] = fileparts(tempname());
key = sprintf('%s-%s', name, sprintf('%.0f', 1e6 * clock()));
end

function [answer, problem, passing] = exchange(method, path, body, key)
% One try. It gives the answer or else a problem, which is passing if another try may succeed.
url = regexprep(getenv('CSISTORE_URL'), '/+$', '');
if isempty(url)
    url = 'http://127.0.0.1:8000';
end
reply = [tempname() '.mat'];
cleanup = onCleanup(@() remove({reply}));
options = {'url', [url path], 'request', method, 'output', reply, ...
           'header', ['Authorization: Bearer ' getenv('CSISTORE_API_KEY')], ...
           'header', ['Idempotency-Key: ' key]};
if ~isempty(body)
    options = [options, {'upload-file', body}];
end
[status, type, complaint] = curl(options);
[answer, problem, passing] = deal([], [], any(status == [0 429 502 503 504]));
succeeded = status >= 200 && status < 300;
if status == 0
    problem = fault('unavailable', 'No answer from %s: %s', url, complaint);
elseif status == 204 && strcmp(method, 'DELETE')
    return
elseif succeeded && strcmp(type, 'application/json')
    answer = jsondecode(read_text(reply));
elseif succeeded && strcmp(type, 'application/x-matlab-data')
    answer = load(reply);
elseif succeeded && strcmp(type, 'application/zip')
    answer = read_bytes(reply);
elseif strcmp(type, 'application/problem+json')
    refusal = jsondecode(read_text(reply));
    problem = fault('refused', '%s (The service counts from 0.)', refusal.detail);
else
    kinds = {'refused', 'unavailable'};
    problem = fault(kinds{1 + passing}, ...
        'HTTP %d from %s, and not from csistore. Check CSISTORE_URL and the proxy.', status, url);
end
end

function problem = fault(kind, varargin)
problem = struct('identifier', ['csistore:' kind], 'message', sprintf(varargin{:}));
end

function [status, type, output] = curl(options)
% The HTTP status, or 0 if no whole answer came, and the media type. The options go in a file,
% so that neither the key nor any other text meets a shell.
file = [tempname() '.txt'];
cleanup = onCleanup(@() remove({file}));
options = [options, {'write-out', '<csistore %{http_code} %{content_type}>'}];
options = strrep(regexprep(options, '(["\\])', '\\$1'), char(10), '\n');
write_text(file, sprintf('%s = "%s"\n', options{:}));
command = 'curl --silent --show-error --globoff --config ';
if ispc()
    [failed, output] = system([command '"' file '" 2>&1']);
else
    % MATLAB puts its own libcurl first in the library path, and the system's curl may die of it.
    command = [command quoted(file) ' 2>&1'];
    [failed, output] = system(['env -u LD_LIBRARY_PATH -u DYLD_LIBRARY_PATH ' command]);
    if failed == 127  % it could not start, so it may be one that needs the path
        [failed, output] = system(command);
    end
end
marked = '<csistore (\d+) ([^;>]*)[^>]*>';  % warnings may stand on either side
found = regexp(output, marked, 'tokens', 'once');
[status, type, output] = deal(0, '', strtrim(regexprep(output, marked, '')));
if ~failed && ~isempty(found)
    [status, type] = deal(str2double(found{1}), found{end});
end
end

function word = quoted(text)
mark = char(39);
word = [mark strrep(text, mark, [mark '\' mark mark]) mark];
end

function write_text(name, text)
write_bytes(name, unicode2native(text, 'UTF-8'));
end

function text = read_text(name)
text = native2unicode(read_bytes(name), 'UTF-8');
end

function write_bytes(name, bytes)
file = open_file(name, 'w');
written = fwrite(file, bytes);
if fclose(file) ~= 0 || written ~= numel(bytes)
    error('csistore:file', 'Only a part of %s could be written. Is the disk full?', name);
end
end

function bytes = read_bytes(name)
file = open_file(name, 'r');
bytes = fread(file, [1 Inf], '*uint8');
fclose(file);
end

function file = open_file(name, mode)
[file, cause] = fopen(name, mode);
if file < 0
    error('csistore:file', 'Cannot open %s: %s', name, cause);
end
end

function remove(files)
for k = find(cellfun(@(file) exist(file, 'file') == 2, files))
    if exist('OCTAVE_VERSION', 'builtin')
        unlink(files{k});  % Octave's delete takes brackets in a name for a pattern
    else
        delete(files{k});
    end
end
end
