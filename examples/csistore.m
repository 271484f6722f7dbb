function result = csistore(action, varargin)
%CSISTORE Upload channels, compress them and ask for SINR, from MATLAB or Octave.
%   Users and stations count from 1 here. Needs curl, which current systems ship.
%
%   dataset = csistore('upload', H, 'delays', tau, 'serving', serving)
%       H is user x station x rx x tx x path; delays and dopplers are user x station x path.
%   compression = csistore('compress', dataset, 'noise_power', 2.5e-14, 'streams', 2)
%       Takes the conditions, and max_sinr_error, max_link_error, model and so on.
%   sinr = csistore('sinr', compression, 'noise_power', 2.5e-14, 'streams', 2, 'users', [1 3])
%       sinr is time x frequency x user x stream. A dataset gives exact values.
%
%   The environment variables CSISTORE_URL and CSISTORE_API_KEY say where the service is.
%   Bodies are MAT files, because jsonencode can round a noise power to zero.

fields = struct();
for k = 2:2:numel(varargin)
    fields.(varargin{k}) = varargin{k + 1};
end
for name = intersect(fieldnames(fields)', {'users', 'serving'})
    fields.(name{1}) = double(fields.(name{1})) - 1;
end

switch action
    case 'upload'
        fields.channels = varargin{1};
        result = jsondecode(request('/v1/datasets/import?index_base=0', fields));
        result.serving = result.serving + 1;
        result.path = ['/v1/datasets/' result.id];
    case 'compress'
        names = fieldnames(fields)';
        for name = names(~cellfun(@isempty, regexp(names, '^(noise|stream|interference)')))
            fields.conditions.(name{1}) = fields.(name{1});
            fields = rmfield(fields, name{1});
        end
        result = jsondecode(request([varargin{1}.path '/compressions'], fields));
        path = ['/v1/compressions/' result.id];
        while any(strcmp(result.status, {'queued', 'running'}))
            result = jsondecode(request([path '?wait=30']));
        end
        if strcmp(result.status, 'failed')
            error('csistore:failed', '%s', result.error);
        end
        result.path = path;
    case 'sinr'
        answer = request([varargin{1}.path '/sinr?format=mat'], fields, @(file) load(file));
        for k = 1:numel(answer.warnings)
            warning('csistore:unverified', '%s', answer.warnings{k});
        end
        result = answer.sinr;
    otherwise
        error('csistore:action', 'The action must be upload, compress or sinr.');
end
end

function answer = request(path, fields, read)
% POST the fields as a MAT file, or GET without them. curl's options go in a file, so that
% neither the key nor any other text meets a shell.
stem = tempname();
[options, body, reply] = deal([stem '.txt'], [stem '-body.mat'], [stem '-reply.mat']);
cleanup = onCleanup(@() remove({options, body, reply}));
url = getenv('CSISTORE_URL');
if isempty(url)
    url = 'http://127.0.0.1:8000';
end
lines = {'url', [regexprep(url, '/$', '') path], 'output', reply, 'write-out', '%{http_code}', ...
         'header', ['Authorization: Bearer ' getenv('CSISTORE_API_KEY')]};
if nargin > 1
    save(body, '-struct', 'fields', '-v7');
    lines = [lines, {'request', 'POST', 'upload-file', body}];
end
lines = regexprep(lines, '(["\\])', '\\$1');
file = fopen(options, 'w');
fprintf(file, '%s = "%s"\n', lines{:});
fclose(file);

[failed, status] = system(['curl --silent --show-error --config "' options '" 2>&1']);
if failed
    error('csistore:unavailable', 'No answer from %s: %s', url, status);
elseif str2double(status) >= 400
    problem = jsondecode(fileread(reply));
    error('csistore:refused', '%s (The service counts from 0.)', problem.detail);
elseif nargin > 2
    answer = read(reply);
else
    answer = fileread(reply);
end
end

function remove(files)
for k = find(cellfun(@(file) exist(file, 'file') == 2, files))
    delete(files{k});
end
end
